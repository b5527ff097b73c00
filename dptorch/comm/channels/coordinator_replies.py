"""A coordinator's mean of the replies that it hears."""

import numpy as np
import torch
from torch import Tensor

from dptorch.comm.network_conditions import Conditions
from dptorch.comm.robust_aggregation import RobustAggregator


def mean_of_replies(replies: Tensor, heard: np.ndarray, weights: np.ndarray | None) -> Tensor:
    """``replies`` is (agents, trials, size), and ``heard`` (agents, trials). With no reply, the mean is 0."""
    shares = heard * (1.0 if weights is None else weights[:, None])
    shares = replies.new_tensor(shares / shares.sum(0).clip(min=1e-300))[..., None]
    return (replies * shares).where(shares > 0, 0.0).sum(0, keepdim=True)


def mean_of_updates(
    updates: Tensor,
    heard: np.ndarray,
    weights: np.ndarray | None,
    conditions: Conditions,
    rule: RobustAggregator | None,
) -> Tensor:
    """The same after any attack. A ``rule`` takes no weights, since a bad agent could claim any."""
    present, bad = (
        torch.as_tensor(m, device=updates.device)[None, ..., None] for m in (heard, conditions.bad[:, None])
    )
    updates = updates[None].where(present, 0.0)
    if conditions.byzantine:
        updates = conditions.byzantine.forge(updates, present & ~bad, present & bad, None, updates.new_zeros(()))
    if rule is None:
        return mean_of_replies(updates[0], heard, weights)
    count = present.sum(1)
    mean = rule.mean(updates, present) * (len(heard) / count.to(updates) if rule.name == "clip" else 1)
    return mean.where(count > 2 * rule.tolerates, 0.0)
