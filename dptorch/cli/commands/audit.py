"""``dptorch audit`` tests a stated ε empirically. The experiments themselves are in ``audit_experiment``."""

from dataclasses import replace
from pathlib import Path

from dptorch._utils.files import write_text
from dptorch._utils.json_files import write_json
from dptorch.attacks.audit import AuditResult
from dptorch.cli.commands.audit_experiment import EvaluationAudit, SchemaAudit, TrainingAudit
from dptorch.cli.hydra.compose import compose
from dptorch.cli.hydra.overrides import Request
from dptorch.config.stored import config_text
from dptorch.errors import InputError
from dptorch.privacy.guarantee import Guarantee
from dptorch.tasks.world import World
from dptorch.training.reports.figures import draw_audit
from dptorch.training.reports.tensorboard import Board
from dptorch.training.reports.terminal import say, show_folder
from dptorch.training.run_folder import claim_folder

_CLOUD_ROUNDS = 5  # the trajectories differ in round 1, and later rounds add nothing
_LARGEST_LOGGED_SCORE = 1e15  # keeps the scores within the bins of TensorBoard's histograms
_JSON_FIELDS = ("stated_epsilon", "lower_bound", "confidence", "verdict")


def audit_command(request: Request, world: World) -> int:
    """Audit a run, or else its private schema or its noisy metrics. Return 1 if the stated ε is refuted, or 0."""
    config = compose(request)
    if not config.privacy.has_budget:
        raise InputError("There is no ε to audit. Give privacy.epsilon or privacy.round_epsilon.")
    if config.problem.family == "cloud" and "rounds" not in request.keys:
        config = replace(config, rounds=_CLOUD_ROUNDS)
    experiment: SchemaAudit | EvaluationAudit | TrainingAudit
    if config.learns_its_schema:
        experiment = SchemaAudit(config, world)
    else:
        experiment = EvaluationAudit(config, world) if config.privacy.evaluate else TrainingAudit(config, world)

    folder, _ = claim_folder(config.out, "audit", False, world)
    write_text(folder / "config.yaml", config_text(config))
    result = experiment.run()
    _report(folder, result, experiment.guarantee, experiment.subject)
    return 1 if result.verdict == "refuted" else 0


def _report(folder: Path, result: AuditResult, guarantee: Guarantee, subject: str) -> None:
    """Write audit.json, the figures and the TensorBoard logs, and print the verdict on ``subject``."""
    if result.verdict == "refuted":
        meaning = "The stated ε is too small."
    else:
        meaning = "That is not a proof: this test found no fault."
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
            clipped = scores.clip(-_LARGEST_LOGGED_SCORE, _LARGEST_LOGGED_SCORE)
            board.writer.add_histogram(f"audit/scores_input_{side}", clipped)
        board.text("audit/verdict", lines)
    write_json(folder / "audit.json", {name: getattr(result, name) for name in _JSON_FIELDS})
    say(*lines)
    show_folder(folder)
