"""dptorch audit."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path

from torch import Tensor

from dptorch._utils.files import write_text
from dptorch._utils.json_files import write_json
from dptorch.attacks.audit import AuditResult, audit
from dptorch.attacks.observation import Observer, observe
from dptorch.cli.hydra.compose import compose
from dptorch.cli.hydra.overrides import Request
from dptorch.comm.network import Network
from dptorch.config.keys import Config
from dptorch.config.stored import config_text
from dptorch.errors import InputError
from dptorch.privacy.accounting.accountants import tight_epsilon
from dptorch.privacy.accounting.events import Event
from dptorch.privacy.guarantee import Guarantee
from dptorch.privacy.mechanism import GaussianMechanism
from dptorch.tasks.building import build_task
from dptorch.tasks.learning.private_schema import SchemaRelease
from dptorch.tasks.task import Task
from dptorch.tasks.world import World
from dptorch.training.reports.figures import draw_audit
from dptorch.training.reports.progress import progress
from dptorch.training.reports.tensorboard import Board
from dptorch.training.reports.terminal import say, show_folder
from dptorch.training.run_folder import claim_folder

_VALUES_IN_A_BATCH = 1_000_000
_WIDEST_MATRIX = 400
_CLOUD_ROUNDS = 5  # the trajectories differ in round 1, and later rounds add nothing


def audit_command(request: Request, world: World) -> int:
    config = compose(request)
    if not config.privacy.has_budget:
        raise InputError("There is no ε to audit. Give privacy.epsilon or privacy.round_epsilon.")
    if config.problem.family == "cloud" and "rounds" not in request.keys:
        config = replace(config, rounds=_CLOUD_ROUNDS)
    task_for = partial(_batch, config, world, count(1))
    if config.learns_its_schema:
        return _audit_the_schema(config, world)
    sample = task_for(1, 1)
    observe(sample.optimizer, sample.closure, sample.rounds)
    folder, _ = claim_folder(config.out, "audit", False, world)
    write_text(folder / "config.yaml", config_text(config))
    result = _audit(config, sample, task_for)
    _report(folder, result, sample.guarantee, f"{sample.rounds} rounds")
    return int(result.verdict == "refuted")


def _audit_the_schema(config: Config, world: World) -> int:
    """The histograms alone, against what they spend. On one input, a record's cells are all missing."""
    task, numbers = build_task(replace(config, trials=1), world), count(1)
    preprocessing, delta = task.preprocessing, config.privacy.delta
    assert isinstance(preprocessing, SchemaRelease)
    folder, _ = claim_folder(config.out, "audit", False, world)
    write_text(folder / "config.yaml", config_text(config))

    def run(side: int, trials: int) -> dict[str, Tensor]:
        network = Network(task.network.topology if task.network.has_graph else task.network.agents, trials)
        seeded = replace(config, seed=None if config.seed is None else config.seed + next(numbers))
        release = SchemaRelease(seeded, network, preprocessing.outline, preprocessing.cells.with_canary(side), "")
        observer = network.register_hook(Observer(coordinator_only=False))
        release.windows()
        release.buckets()
        return observer.summaries()

    stated = tight_epsilon(Counter[Event](preprocessing.reserve.events.values()), delta)
    result = audit(run, stated, delta, runs=config.audit.runs, batch=100, confidence=config.audit.confidence)
    _report(folder, result, task.guarantee, "the schema alone (audit the training with the schema.json of a run)")
    return int(result.verdict == "refuted")


def _batch(config: Config, world: World, numbers: Iterator[int], side: int, trials: int) -> Task:
    """Every batch has the same data, graph and start, from the public seed, and its own noise."""
    seed = None if config.seed is None else (config.seed + 1_000_003 * next(numbers)) % 2**63
    return build_task(replace(config, trials=trials, data_seed=config.public_seed, seed=seed), world, canary=side)


def _audit(config: Config, sample: Task, task_for: Callable[[int, int], Task]) -> AuditResult:
    done, batch = 0, max(_VALUES_IN_A_BATCH // _values_in_a_run(sample), 1)
    with progress("audit", 2 * config.audit.runs) as advance:

        def run(side: int, trials: int) -> dict[str, Tensor]:
            nonlocal done
            task = task_for(side, trials)
            seen = observe(
                task.optimizer, task.closure, task.rounds, coordinator_only=task.optimizer.traits.trusts_coordinator
            )
            advance(done := done + trials)
            return seen

        stated, delta = _stated_epsilon(sample), sample.guarantee.delta or 0.0
        return audit(run, stated, delta, runs=config.audit.runs, batch=batch, confidence=config.audit.confidence)


def _report(folder: Path, result: AuditResult, guarantee: Guarantee, subject: str) -> None:
    is_refuted = result.verdict == "refuted"
    meaning = "The stated ε is too small." if is_refuted else "That is not a proof: this test found no fault."
    lines = [
        f"Stated ε: {result.stated_epsilon:.6g} ({guarantee.kind}), for {subject} at δ = {guarantee.delta:g}.",
        f"Lower bound on ε: {result.lower_bound:.4g}, at confidence {result.confidence:g}, from "
        f"{len(result.scores[0]):,} scored runs on each input. The best test read {result.observed}.",
        f"Verdict: {result.verdict}. {meaning}",
    ]
    with Board(folder) as board:
        for name, figure in draw_audit(result, guarantee.delta or 0.0).items():
            figure.savefig(folder / f"{name}.png")
            board.writer.add_figure(f"audit/{name}", figure, close=False)
        for side, scores in enumerate(result.scores):
            board.writer.add_histogram(f"audit/scores_input_{side}", scores.clip(-1e15, 1e15))
        board.text("audit/verdict", lines)
    fields = ("stated_epsilon", "lower_bound", "confidence", "verdict")
    write_json(folder / "audit.json", {name: getattr(result, name) for name in fields})
    say(*lines)
    show_folder(folder)


def _stated_epsilon(task: Task) -> float:
    guarantee, privacy = task.guarantee, task.config.privacy
    if guarantee.claims is None or guarantee.ledger is not None:
        return guarantee.spent()["epsilon"]
    claims = guarantee.claims(task.rounds)  # the most generous reading of the paper
    return privacy.round_epsilon if task.rounds == 1 and privacy.round_epsilon else claims["epsilon"]


def _values_in_a_run(task: Task) -> int:
    rows, size = task.optimizer.flat().shape
    records = getattr(task.closure, "records", None)
    points = 2 * getattr(task.optimizer, "directions", 1)
    if isinstance(mechanism := task.optimizer.mechanism, GaussianMechanism) and mechanism.reserve.events:
        size += min(size, _WIDEST_MATRIX) ** 2
    return rows * (size + (records.length if records else 0)) * points
