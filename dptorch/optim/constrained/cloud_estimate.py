"""This module computes the convergence estimate of Hale and Egerstedt's journal paper, and its price of privacy."""

import numpy as np

from dptorch.errors import require_count, require_positive


def convergence_estimate(
    rounds: int,
    *,
    lipschitz: float,
    diameter: float,
    solution_bound: float,
    noise_power: float,
    lr: float = 0.01,
    decay: float = 0.52,
    regularisation: float = 0.1,
    regularisation_decay: float = 0.3,
) -> np.ndarray:
    """Return bounds E_k on the mean squared distance from (x, μ) to the regularised solution, for k = 1 … rounds.

        E_{k+1} = θ_k (1 + γα) E_k + θ_k ρ_k + γ² W,    E_1 = D²
        θ_k = 1 − γα (2 − γα − (γ/α) L² − 2γL),    ρ_k = M² ((α_{k−1} − α_k)/α_k)² (1 + γα) / γα

    γ and α are ``Cloud``'s schedules at k. L is the ``lipschitz`` constant of the saddle-point map, D the
    ``diameter`` of the feasible set, which caps every E_k, and M a ``solution_bound``. W is the
    ``noise_power`` E‖w‖². It grows as 1/ε², which is the trade-off: halving ε quadruples the last term.

    Args:
        rounds: The last round to bound.
        lipschitz: The constant L.
        diameter: The diameter D.
        solution_bound: The bound M.
        noise_power: The power W.
        lr: The first step γ₁.
        decay: The power at which γ falls.
        regularisation: The first α.
        regularisation_decay: The power at which α falls.
    """
    require_count(rounds=rounds)
    require_positive(lipschitz=lipschitz, diameter=diameter, solution_bound=solution_bound, lr=lr)
    k = np.arange(1.0, rounds)
    gamma = lr * k**-decay
    alpha = regularisation * k**-regularisation_decay
    product = gamma * alpha
    theta = 1 - product * (2 - product - gamma / alpha * lipschitz**2 - 2 * gamma * lipschitz)
    rho = (solution_bound * np.diff(alpha, prepend=alpha[:1]) / alpha) ** 2 * (1 + product) / product
    contractions = theta * (1 + product)
    additions = theta * rho + gamma**2 * noise_power
    bounds = [diameter**2]
    for contraction, addition in zip(contractions, additions, strict=True):
        bounds.append(min(contraction * bounds[-1] + addition, diameter**2))
    return np.array(bounds)
