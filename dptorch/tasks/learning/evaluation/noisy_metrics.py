"""This module releases a model's metrics on the test records, by the Gaussian mechanism.

Each record has a weight w in [0, 1], and a vector v of k scores in [0, 1], one for each metric divided by its cap.
It adds w·(v, 1 − v) to its agent's sum.
That vector has no negative entry and a norm of at most √k, as a ``Reserve`` requires.

Let A and B be the noisy totals of w·v and of w·(1 − v).
Every entry of A + B estimates the total weight, and T is their mean. Then

    metric = cap · (½ + (A − B)/2T)

The test records are disjoint from the training records.
By parallel composition this release may spend the training's whole budget again, and the run's ε is the larger one.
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
_LEAST_TOTAL = 5  # T must exceed this many standard deviations of its noise, to be divided by
_MANY_CAPPED = 0.02  # the share of capped records from which a run warns


class Evaluation:
    """This releases the metrics once, with noise and a ledger of its own. Every rank calls its methods together.

    Args:
        config: The run's settings, with the kind of noise.
        network: The network over which the scores are summed.
        scoring: The metrics.
        records: This rank's test records.
        event: The Gaussian release that the ledger is charged for.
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
        """Return the test records' scores under the flat model ``x``. They are not private."""
        return self.scoring.of_records(model.test_predictions(x), len(self.records.units))

    def totals(self, scores: RecordScores, in_every_trial: bool = False) -> np.ndarray:
        """Release the noisy totals A and B, as (trials, 2, metrics).

        Only the first trial holds the scores, and the others hold noise alone.
        An audit sets ``in_every_trial``, to get many independent releases of the same scores.
        """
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
        """Release the metrics, or none if the records' total weight T is too small for the noise."""
        score_sums, complement_sums = self.totals(scores)[0]
        deviation = self.reserve.deviation(_RELEASE, self._bound) * self.noise.average_deviation * self.network.agents
        total = (score_sums + complement_sums).mean()
        total_deviation = deviation * math.sqrt(2 / len(score_sums))
        if not total > _LEAST_TOTAL * total_deviation:
            return {}
        means = (0.5 + (score_sums - complement_sums) / (2 * total)).clip(0, 1)
        # The delta method carries the noise on A − B and on T into their ratio.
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
