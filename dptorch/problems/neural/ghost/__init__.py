"""Ghost clipping, the fast path to per-sample gradients. ``clipping`` runs the pass, and the rest are its parts."""
