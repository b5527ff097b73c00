"""privacy.evaluate: noisy metrics on the test records, which may be shared with the model."""
