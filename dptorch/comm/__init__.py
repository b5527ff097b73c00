"""Topologies, the Network and its two backends, and message hooks."""
