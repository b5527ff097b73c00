"""Estimates of the extreme eigenvalues of a symmetric mixing matrix that is too large to decompose."""

import numpy as np
import scipy.sparse as sp

_LANCZOS_TOLERANCE = 1e-3
_LANCZOS_RESTARTS = 50
_SHIFT_INVERT_TOLERANCE = 1e-4
_SHIFT = -1e-10  # just below the Laplacian's eigenvalue 0, at which it could not be factorised
_SLOW_MIXING_DEPTH = 3  # a graph deeper than so many times log₂(n) is no expander
_SAFETY_MARGIN = 0.01  # more than Lanczos's tolerance and the rounding to two decimals together


def estimate_spectral_gap(weights: sp.csr_array, depth: float) -> float:
    """Return 1 − λ₂(W), or NaN if the iteration does not converge. ``depth`` is the most hops from agent 0.

    The Laplacian of a graph that mixes slowly factorises cheaply, so it takes the shift-invert method. On the other
    graphs Lanczos's method converges quickly.
    """
    from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

    size = weights.shape[0]
    try:
        if depth > _SLOW_MIXING_DEPTH * np.log2(size):
            laplacian = sp.csc_array(sp.eye_array(size) - weights)
            two_lowest, _ = eigsh(laplacian, 2, sigma=_SHIFT, v0=_fixed_start(size), tol=_SHIFT_INVERT_TOLERANCE)
            return float(two_lowest.max())
        without_the_mean = LinearOperator(weights.shape, lambda v: weights @ v - v.mean(), dtype=float)
        return float(1 - _highest_eigenvalue(without_the_mean))
    except ArpackNoConvergence:
        return float("nan")


def estimate_lowest_eigenvalue(weights: sp.csr_array) -> float:
    """Return Lanczos's estimate of λ_min(W) less a margin, so that it errs low, or −1 if it does not converge."""
    from scipy.sparse.linalg import ArpackNoConvergence

    try:
        highest_of_laplacian = _highest_eigenvalue(sp.eye_array(weights.shape[0]) - weights)
    except ArpackNoConvergence:
        return -1.0
    return round(float(1 - highest_of_laplacian), 2) - _SAFETY_MARGIN


def _highest_eigenvalue(operator: "sp.sparray | sp.linalg.LinearOperator") -> float:
    from scipy.sparse.linalg import eigsh

    start = _fixed_start(operator.shape[0])
    values, _ = eigsh(operator, 1, which="LA", v0=start, tol=_LANCZOS_TOLERANCE, maxiter=_LANCZOS_RESTARTS)
    return values[0]


def _fixed_start(size: int) -> np.ndarray:
    """Return a random vector that is the same in every process, so that all find the same estimate."""
    return np.random.default_rng(0).normal(size=size)
