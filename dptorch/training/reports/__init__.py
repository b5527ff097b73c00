"""What a run reports: in the terminal, in TensorBoard, in figures and in its release folder."""
