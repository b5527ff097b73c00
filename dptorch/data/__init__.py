"""Readers, encoding and partitioning."""
