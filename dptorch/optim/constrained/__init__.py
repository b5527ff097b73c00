"""These methods solve constrained problems through a trusted coordinator."""
