"""Hydra composes the settings of a command. No other part of dptorch imports it."""
