"""A lasting budget belongs to a data set, and is kept in a file to which every run on its records is charged.

``charges`` describes a run's cost, ``admission`` decides whether it fits, ``ledger_file`` stores it, and
``ledger_view`` reports the total. ``budget_ledger`` is the public class.
"""
