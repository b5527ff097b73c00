"""Methods for constrained problems with a trusted coordinator."""
