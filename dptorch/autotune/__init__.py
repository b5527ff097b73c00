"""This package chooses the algorithm, its learning rate and the clipping norm."""
