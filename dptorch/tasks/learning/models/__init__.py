"""The two kinds of learned model, as a run trains, scores, exports and reloads them."""
