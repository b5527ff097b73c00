"""The statistics of a linear model without privacy: its covariance, its deviance, and a penalty by cross-validation.

All of it is computed from sums over the ranks, so no record leaves its site.
"""
