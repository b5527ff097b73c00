"""dptorch compare: several algorithms on the same data, graph and budget.

A key written as ``LABEL:KEY`` reaches one algorithm alone. A label ``NAME@TAG`` lets one algorithm appear twice.
"""

import re

from dptorch.cli.hydra.compose import compose
from dptorch.cli.hydra.labels import labelled, require_all_taken, shared_with
from dptorch.cli.hydra.overrides import Request
from dptorch.config.keys import Config
from dptorch.errors import InputError
from dptorch.tasks.world import World
from dptorch.training.comparing import TOP, Axis, ComparisonPlan
from dptorch.training.reports.reporter import Reporter
from dptorch.training.series import require_finished

_LABEL = re.compile(r"\w+(@\w[\w.-]*)?")


def compare_command(request: Request, world: World) -> int:
    with world.together():
        plan = _plan(request)
    _, outcomes, _ = plan.run(world, Reporter(), stores=True)
    require_finished(outcomes)
    return 0


def _plan(request: Request) -> ComparisonPlan:
    common = [
        override for override in request.overrides if not (override.label or override.key.startswith("algorithm."))
    ]
    base = compose(request.only(common))
    axis = _axis(base, request)
    labels = _checked_labels(base, request)
    plan = ComparisonPlan(base, labels, axis, {}, by_bytes=base.against == "bytes")
    for value, folder in axis.folders.items():
        varied = request if folder == TOP else request.plus(f"{axis.key}={value}")
        shared = {label: shared_with(label, varied) for label in labels}
        require_all_taken(varied, shared)
        for label in labels:
            plan.add(folder, label, compose(shared[label].plus(*labelled(label, request))))
    return plan


def _axis(base: Config, request: Request) -> Axis:
    if base.budgets:
        if "values" in request.keys or request.text("against") not in (None, "bytes", "null"):
            raise InputError("A comparison varies one key. Give budgets, or against with values.")
        return Axis.of_budgets(base, base.budgets)
    if base.against in (None, "bytes") or _has_lost_a_presets_budget(base, request):
        if "values" in request.keys and base.values:
            raise InputError("values needs the key that takes them, as in against=faults.loss.")
        return Axis.none()
    axis = Axis.of_values(base, str(base.against), base.values)
    request.only(()).plus(f"{base.against}=0").checked()  # refuses a key that does not exist
    return axis


def _has_lost_a_presets_budget(base: Config, request: Request) -> bool:
    """Return whether a preset varies ε, and the user has taken that budget away or given one of another kind."""
    is_from_a_preset = bool(request.text("experiment")) and "against" not in request.keys
    return is_from_a_preset and base.against == "privacy.epsilon" and base.privacy.epsilon is None


def _checked_labels(base: Config, request: Request) -> list[str]:
    labels = base.algorithms
    if not labels or len(set(labels)) < len(labels) or not all(map(_LABEL.fullmatch, labels)):
        raise InputError("compare needs algorithms=[a,b], each named once. To repeat one, tag it: [dgd,dgd@other].")
    for override in request.overrides:
        if override.label and override.label not in labels:
            raise InputError(
                f"{override.label}:{override.key} is for {override.label!r}, which is not among algorithms={labels}."
            )
    return labels
