"""The choice of the algorithm, its step size and the clipping norm."""
