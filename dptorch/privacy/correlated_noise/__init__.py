"""Noise that is correlated between agents, so that it cancels in their mean."""
