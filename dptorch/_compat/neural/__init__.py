"""Per-sample gradients as the first release computed them, for the private runs that it stored."""
