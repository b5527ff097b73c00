"""This package makes values differentially private, and accounts for what they spend.

A private gradient is made as in DP-SGD. ``mechanism`` samples the records, ``per_sample_clipping`` bounds each one's
gradient, and ``noise`` or ``correlated_noise`` supplies the noise. ``accounting`` turns the releases into ε, and
``guarantee`` says what a run may claim.
"""
