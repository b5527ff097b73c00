"""From settings to an objective and its optimizer, ready to train."""
