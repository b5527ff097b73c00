"""This package keeps what earlier versions need of modules: their names, and dptorch bfb0664's per-sample gradients."""
