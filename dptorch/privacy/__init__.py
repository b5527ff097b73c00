"""Mechanisms, the ledger, accountants and calibration."""
