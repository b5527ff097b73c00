"""A coordinator's mean of the replies that reach it, on an imperfect network."""

import numpy as np
import torch
from torch import Tensor

from dptorch.comm.network_conditions import Conditions
from dptorch.comm.robust_aggregation import RobustAggregator

_TINY = 1e-300  # keeps a trial with no reply from dividing 0 by 0


def mean_of_replies(replies: Tensor, heard: np.ndarray, weights: np.ndarray | None) -> Tensor:
    """Return the weighted mean of the replies that arrive, as (1, trials, size). With no reply, it is 0.

    Args:
        replies: Every agent's reply, as (agents, trials, size). One that does not arrive may hold anything, even NaN.
        heard: Whether each arrives, as (agents, trials).
        weights: One for each agent, or None for equal weights.
    """
    heard_weights = heard.astype(float) if weights is None else heard * weights[:, None]
    shares = replies.new_tensor(heard_weights / heard_weights.sum(0).clip(min=_TINY))[..., None]
    return (replies * shares).where(shares > 0, 0.0).sum(0, keepdim=True)


def mean_of_updates(
    updates: Tensor,
    heard: np.ndarray,
    weights: np.ndarray | None,
    conditions: Conditions,
    rule: RobustAggregator | None,
) -> Tensor:
    """Do as ``mean_of_replies``, after any Byzantine agents have forged their updates.

    A robust ``rule`` ignores the weights, since a Byzantine agent could claim any. It gives 0 in a trial with too few
    replies for the honest ones to be sure of a majority.
    """

    def as_mask(by_agent: np.ndarray) -> Tensor:
        return torch.as_tensor(by_agent, device=updates.device)[None, ..., None]

    is_present = as_mask(heard)
    is_byzantine = as_mask(conditions.bad[:, None])
    updates = updates[None].where(is_present, 0.0)  # the new axis is for the recipients, of which there is one
    if conditions.byzantine:
        origin = updates.new_zeros(())
        updates = conditions.byzantine.forge(
            updates, is_present & ~is_byzantine, is_present & is_byzantine, None, origin
        )
    if rule is None:
        return mean_of_replies(updates[0], heard, weights)
    count = is_present.sum(1)
    mean = rule.mean(updates, is_present)
    if rule.name == "clip":  # it has divided by the number of agents, and not of replies
        mean = mean * (len(heard) / count.to(updates))
    return mean.where(count > 2 * rule.tolerates, 0.0)
