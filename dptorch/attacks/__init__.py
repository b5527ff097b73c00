"""Reconstruction from recorded messages, and the empirical privacy audit."""
