name: synthetic
test_fraction: 0.0
