"""The trainer, with its checkpoints, resuming and reports."""
