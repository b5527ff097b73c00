"""Ratios of time and memory, each measured side by side in one run."""
