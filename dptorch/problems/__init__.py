"""What the agents minimise: losses, linear models, torch modules and constrained problems, with pooled solutions."""
