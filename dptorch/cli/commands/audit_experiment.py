"""These are the experiments behind ``dptorch audit``.

Each runs a mechanism many times on two neighbouring inputs, called sides 0 and 1, which differ in a canary.
``attacks.audit`` then finds a lower bound on ε from how well the two sets of runs can be told apart.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from itertools import count

import numpy as np
from torch import Tensor

from dptorch.attacks.audit import AuditResult, audit
from dptorch.attacks.observation import Observer, observe
from dptorch.comm.network import Network
from dptorch.config.keys import Config
from dptorch.privacy.accounting.accountants import tight_epsilon
from dptorch.privacy.accounting.events import Event
from dptorch.privacy.mechanism import GaussianMechanism
from dptorch.privacy.one_off_releases import Reserve
from dptorch.tasks.building import build_task
from dptorch.tasks.learning.evaluation.noisy_metrics import Evaluation
from dptorch.tasks.learning.evaluation.record_scores import RecordScores
from dptorch.tasks.learning.private_schema import SchemaRelease
from dptorch.tasks.learning.task import LearningTask
from dptorch.tasks.task import Task
from dptorch.tasks.world import World
from dptorch.training.reports.progress import progress

_VALUES_IN_A_BATCH = 1_000_000  # bounds the memory of the runs that go side by side, as trials
_WIDEST_MATRIX = 400  # the largest side that is assumed for a matrix which private preprocessing releases
_STATISTICS_IN_A_BATCH = 100
_SEED_STRIDE = 1_000_003  # a large prime, so that audits with nearby seeds share no batch
_SEED_LIMIT = 2**63


class TrainingAudit:
    """This audit tests the ε of a whole training run.

    Making it trains once, so that a mistake in the settings shows before anything is written.
    """

    def __init__(self, config: Config, world: World) -> None:
        self._config = config
        self._world = world
        self._batch_numbers = count(1)
        self._example = self._build_batch(side=1, trials=1)
        observe(self._example.optimizer, self._example.closure, self._example.rounds)
        self.guarantee = self._example.guarantee
        self.subject = f"{self._example.rounds} rounds"

    def run(self) -> AuditResult:
        """Train on both inputs, and return the lower bound on ε beside the stated one."""
        settings = self._config.audit
        batch = max(_VALUES_IN_A_BATCH // _values_in_a_run(self._example), 1)
        finished_runs = 0
        with progress("audit", 2 * settings.runs) as advance:

            def observe_batch(side: int, trials: int) -> dict[str, Tensor]:
                nonlocal finished_runs
                task = self._build_batch(side, trials)
                coordinator_only = task.optimizer.traits.trusts_coordinator
                observations = observe(task.optimizer, task.closure, task.rounds, coordinator_only=coordinator_only)
                finished_runs += trials
                advance(finished_runs)
                return observations

            epsilon = _stated_epsilon(self._example)
            delta = self.guarantee.delta or 0.0
            return audit(observe_batch, epsilon, delta, runs=settings.runs, batch=batch, confidence=settings.confidence)

    def _build_batch(self, side: int, trials: int) -> Task:
        """Return a batch of runs. All batches have the same data, graph and start, and each has its own noise."""
        seed = self._config.seed
        if seed is not None:
            seed = (seed + _SEED_STRIDE * next(self._batch_numbers)) % _SEED_LIMIT
        config = replace(self._config, trials=trials, data_seed=self._config.public_seed, seed=seed)
        return build_task(config, self._world, canary=side)


class SchemaAudit:
    """This audit tests the histograms of a private schema alone, against the ε that they spend.

    On one input, all the cells of the canary record are missing.
    """

    subject = "the schema alone (audit the training with the schema.json of a run)"

    def __init__(self, config: Config, world: World) -> None:
        task = build_task(replace(config, trials=1), world)
        assert isinstance(task.preprocessing, SchemaRelease)
        self._config = config
        self._batch_numbers = count(1)
        self._release = task.preprocessing
        self._network = task.network
        self.guarantee = task.guarantee

    def run(self) -> AuditResult:
        """Release the histograms of both inputs, and return the lower bound on ε beside the stated one."""
        return _audit_of_statistics(self._observe_batch, self._release.reserve, self._config)

    def _observe_batch(self, side: int, trials: int) -> dict[str, Tensor]:
        """Release the histograms ``trials`` times with fresh noise, and return what an eavesdropper sees."""
        network = _like(self._network, trials)
        config = self._config
        if config.seed is not None:
            config = replace(config, seed=config.seed + next(self._batch_numbers))
        cells = self._release.cells.with_canary(side)
        release = SchemaRelease(config, network, self._release.outline, cells, "")
        observer = network.register_hook(Observer(coordinator_only=False))
        release.windows()
        release.buckets()
        return observer.summaries()


class EvaluationAudit:
    """This audit tests the noisy test metrics alone, against the ε that they spend.

    All the scores of the canary are 1 on one input. On the other they are 0, or its place is empty.
    """

    subject = "the test metrics alone (audit the training without privacy.evaluate)"

    def __init__(self, config: Config, world: World) -> None:
        task = build_task(replace(config, trials=1), world)
        assert isinstance(task, LearningTask) and task.evaluation is not None
        self._config = config
        self._batch_numbers = count(1)
        self._evaluation = task.evaluation
        self._scores = task.evaluation.scores(task.model, task.optimizer.flat()[0])
        self.guarantee = task.guarantee

    def run(self) -> AuditResult:
        """Release the metrics of both inputs, and return the lower bound on ε beside the stated one."""
        return _audit_of_statistics(self._observe_batch, self._evaluation.reserve, self._config)

    def _observe_batch(self, side: int, trials: int) -> dict[str, Tensor]:
        """Release the metrics ``trials`` times with fresh noise, and return what an eavesdropper sees."""
        config = self._config
        planned = self._evaluation
        records = planned.records
        is_the_canary = records.units == records.units[records.owners.argmin()]
        values = np.where(is_the_canary[:, None], side, self._scores.values)
        is_there = side == 1 or config.privacy.adjacency == "replace"
        scores = RecordScores(values, np.where(is_the_canary, is_there, self._scores.is_scored))

        network = _like(planned.network, trials)
        seed = None if config.seed is None else config.seed + next(self._batch_numbers)
        observer = network.register_hook(Observer(coordinator_only=False))
        Evaluation(config, network, planned.scoring, records, planned.event, seed).totals(scores, in_every_trial=True)
        return observer.summaries()


def _like(network: Network, trials: int) -> Network:
    return Network(network.topology if network.has_graph else network.agents, trials)


def _audit_of_statistics(
    observe_batch: Callable[[int, int], dict[str, Tensor]], reserve: Reserve, config: Config
) -> AuditResult:
    """Return the audit of releases that are made once, against the ε of all those in the ``reserve``."""
    delta = config.privacy.delta
    epsilon = tight_epsilon(Counter[Event](reserve.events.values()), delta)
    runs, confidence = config.audit.runs, config.audit.confidence
    return audit(observe_batch, epsilon, delta, runs=runs, batch=_STATISTICS_IN_A_BATCH, confidence=confidence)


def _stated_epsilon(task: Task) -> float:
    """Return the ε to test: the proven one if there is one, or else the most generous reading of the paper's claim."""
    guarantee = task.guarantee
    if guarantee.claims is None or guarantee.ledger is not None:
        return guarantee.spent()["epsilon"]
    round_epsilon = task.config.privacy.round_epsilon
    if task.rounds == 1 and round_epsilon:
        return round_epsilon
    return guarantee.claims(task.rounds)["epsilon"]


def _values_in_a_run(task: Task) -> int:
    """Return a rough count of the numbers that one run holds in memory at once."""
    agents, parameters = task.optimizer.flat().shape
    values_per_agent = parameters
    mechanism = task.optimizer.mechanism
    if isinstance(mechanism, GaussianMechanism) and mechanism.reserve.events:
        values_per_agent += min(parameters, _WIDEST_MATRIX) ** 2
    records = getattr(task.closure, "records", None)
    if records:
        values_per_agent += records.length
    query_points = 2 * getattr(task.optimizer, "directions", 1)  # a zeroth-order method has two for each direction
    return agents * values_per_agent * query_points
