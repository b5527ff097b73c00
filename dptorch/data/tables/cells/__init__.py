"""What one cell means: a number, a date, a time, a label or a category."""
