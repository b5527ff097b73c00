"""The mechanism that releases a model's metrics on the test records.

A record with the weight w and the k scores v adds w·(v, 1 − v) to its agent's sum. That has no negative entry, and a
norm of √k at most, as a ``Reserve`` needs. With the noisy totals A and B of the two halves, and the mean T of A + B,

    metric = cap · (½ + (A − B)/2T)

The test records are not among the training records. So by parallel composition, this may spend all that the training
has, and the run's ε is the larger of the two.
"""

import math

import numpy as np
import torch
from torch import Tensor

from dptorch.comm.network import Network
from dptorch.config.keys import Config
from dptorch.errors import InputError
from dptorch.privacy.accounting.events import Gaussian
from dptorch.privacy.accounting.ledger import Ledger
from dptorch.privacy.accounting.parallel import as_private_as
from dptorch.privacy.mechanism import GaussianMechanism
from dptorch.privacy.one_off_releases import Reserve
from dptorch.tasks.learning.evaluation.held_out import HeldOut, held_out, require_a_clean_split
from dptorch.tasks.learning.evaluation.record_scores import CAPPED, RecordScores, Scoring
from dptorch.tasks.learning.models.kinds import Model
from dptorch.tasks.optimizer import noise_for_exact_sums

NoisyMetrics = dict[str, dict[str, float]]
"""Each metric's ``value``, the ``margin`` within which its noise lies 19 times in 20, and the ``cap`` on a record."""

_RELEASE = "test metrics"
_NORMAL_QUANTILE = 1.96
_CLEAR_TOTAL = 5  # standard deviations of its noise, below which the total T is too uncertain to divide by
_MANY_CAPPED = 0.02


class Evaluation:
    """This releases the metrics once, with noise and a ledger of its own. Its methods are collective.

    Args:
        config: The run's settings, with the kind of noise.
        network: The network over which the scores are summed.
        scoring: The metrics.
        records: This rank's test records.
        event: The release that they pay for.
        seed: The seed of the run's noise, or None.
    """

    def __init__(
        self, config: Config, network: Network, scoring: Scoring, records: HeldOut, event: Gaussian, seed: int | None
    ) -> None:
        self.network = network
        self.scoring = scoring
        self.records = records
        self.event = event
        self.noise = noise_for_exact_sums(config, network, _RELEASE, seed)
        self.reserve = Reserve({_RELEASE: event}, self.noise, Ledger(network.agents))
        self._by_coordinator = bool(config.algorithm.settings.get("coordinator"))
        self._bound = math.sqrt(len(scoring.caps))

    def scores(self, model: Model, x: Tensor) -> RecordScores:
        """Return the test records' scores under the flat model ``x``. This alone is not private."""
        return self.scoring.of_records(model.test_predictions(x), len(self.records.units))

    def totals(self, scores: RecordScores, in_every_trial: bool = False) -> np.ndarray:
        """Release the noisy totals A and B, as (trials, 2, metrics). Only an audit fills more than the first trial."""
        network = self.network
        owners = self.records.owners
        is_local = (owners >= 0) & (owners < len(network.local))
        terms = np.hstack([scores.values, 1 - scores.values]) * (self.records.weights * scores.is_scored)[:, None]
        sums = np.zeros((len(network.local), network.trials, terms.shape[1]))
        np.add.at(sums[:, 0], owners[is_local], terms[is_local])
        if in_every_trial:
            sums[:, 1:] = sums[:, :1]
        noisy = self.reserve.release(_RELEASE, torch.tensor(sums, device=network.device).flatten(0, 1), self._bound)
        totals = network.sum("test_metrics", noisy, self._by_coordinator)[: network.trials]
        return totals.view(network.trials, 2, -1).cpu().numpy()

    def release(self, scores: RecordScores) -> NoisyMetrics:
        """Release the metrics. There are none if the noise hides how many records they are means of."""
        high, low = self.totals(scores)[0]
        deviation = self.reserve.deviation(_RELEASE, self._bound) * self.noise.average_deviation * self.network.agents
        total = (high + low).mean()
        total_deviation = deviation * math.sqrt(2 / len(high))
        if not total > _CLEAR_TOTAL * total_deviation:
            return {}
        means = (0.5 + (high - low) / (2 * total)).clip(0, 1)
        margins = _NORMAL_QUANTILE * np.hypot(deviation / math.sqrt(2), (means - 0.5) * total_deviation) / total
        return {
            name: {"value": float(cap * mean), "margin": float(cap * margin), "cap": cap}
            for (name, cap), mean, margin in zip(self.scoring.caps.items(), means, margins, strict=True)
        }


def planned_evaluation(
    config: Config, model: Model, mechanism: object, keeps_data: bool, seed: int | None
) -> Evaluation:
    """Return a run's evaluation, or raise an error if it cannot have one. Every rank calls this together."""
    network = model.objective.network
    dataset = model.dataset
    if not isinstance(mechanism, GaussianMechanism):
        raise InputError(f"privacy.evaluate needs a proven budget, and {config.algorithm.name} only claims one.")
    if not network.is_perfect:
        raise InputError("privacy.evaluate sums the agents' scores exactly, which needs a perfect network.")
    require_a_clean_split(config, keeps_data)
    records = held_out(dataset, network, keeps_data)
    if not any(network.all_gather(len(records.units) > 0)):
        raise InputError("privacy.evaluate needs test records, and there are none. Set data.test_fraction.")
    target_scale = dataset.schema.target.scale if dataset.schema else config.data.target_scale
    scoring = Scoring(len(dataset.labels), model.gives_logits, target_scale)
    event = as_private_as(mechanism.planned_releases, config.privacy.delta, mechanism.event.adjacency)
    return Evaluation(config, network, scoring, records, event, seed)


def warnings_on(metrics: NoisyMetrics) -> list[str]:
    """Return a warning if there are no metrics, or if their caps have lowered them."""
    if not metrics:
        return ["Warning: there are no noisy test metrics, since the noise hides so few test records. Hold out more."]
    capped = metrics.get(CAPPED)
    if capped is None or capped["value"] - capped["margin"] < _MANY_CAPPED:
        return []
    return [
        f"Warning: about {capped['value']:.0%} of the test records have a loss above its cap, so the noisy losses are "
        "too low. For a regression, check the target's scale."
    ]
