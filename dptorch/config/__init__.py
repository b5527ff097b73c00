"""The typed settings of a run, which every way to train shares."""
