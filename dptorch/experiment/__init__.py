"""Typed config, the run loop, metrics, TensorBoard, checkpoints and reports."""
