"""Privacy accounting computes ε from a list of releases, and the noise that a budget needs.

Nothing here draws noise or sees data. ``events`` describes releases, ``ledger`` counts them for each agent,
``accountants`` bounds their ε, and ``calibration`` inverts that bound.
"""
