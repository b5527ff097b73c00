"""The loss that the settings name, and the kind of target that it expects."""

from typing import TYPE_CHECKING

from dptorch._utils.importing import construct, locate
from dptorch.config.keys import Config
from dptorch.config.objects import IN_MEMORY
from dptorch.errors import InputError

if TYPE_CHECKING:
    from dptorch.problems.losses import Loss
    from dptorch.problems.neural.losses import TorchLoss

_TASKS_OF_TORCH_LOSSES = {
    "multiclass": ("crossentropy", "nllloss"),
    "binary": ("binarycrossentropy", "bce"),
}
"""The beginnings of the names of torch's losses on classes, in lower case and without underscores."""
_LOSSES_ON_PROBABILITIES = ("binarycrossentropy", "bceloss")


def linear_loss(config: Config) -> "Loss":
    """Return the loss of a linear model: a given object, one of dptorch's by name, or a class by its dotted path."""
    from dptorch.problems.losses import Loss, resolve_loss

    problem = config.problem
    if config.objects.loss is not None:
        return resolve_loss(config.objects.loss)
    if "." not in str(problem.loss):
        return resolve_loss(str(problem.loss))
    loss = locate(problem.loss, "problem.loss")
    if isinstance(loss, type) and issubclass(loss, Loss):
        loss = construct(loss, "problem.args", **problem.args)
    if not isinstance(loss, Loss):
        raise InputError(f"For a linear model, problem.loss={problem.loss} must name a subclass of dptorch.Loss.")
    return loss


def module_loss(config: Config) -> "TorchLoss":
    """Return the loss of a module: a given function, a name in ``torch.nn.functional``, or a dotted path."""
    loss = config.objects.loss
    if loss is None:
        name = str(config.problem.loss)
        loss = locate(name if "." in name else f"torch.nn.functional.{name}", "problem.loss")
    return loss() if isinstance(loss, type) else loss


def task_of(config: Config) -> str:
    """Return what the loss expects of the targets: ``regression``, ``binary`` or ``multiclass``."""
    if config.problem.family == "linear":
        return linear_loss(config).task
    return config.problem.task or task_by_name(config)


def task_by_name(config: Config) -> str:
    """Return the task that the name of a module's loss implies. Any name but those of torch's is a regression."""
    for task, beginnings in _TASKS_OF_TORCH_LOSSES.items():
        if _short_name(config).startswith(beginnings):
            return task
    return "regression"


def takes_probabilities(config: Config) -> bool | None:
    """Return whether a module's loss takes probabilities and not logits, or None if only the module can tell."""
    problem = config.problem
    if problem.outputs:
        return problem.outputs == "probabilities"
    is_users_own = "." in str(problem.loss) and not str(problem.loss).startswith("torch.")
    if is_users_own:
        return None
    return _short_name(config) in _LOSSES_ON_PROBABILITIES


def _short_name(config: Config) -> str:
    name = str(config.problem.loss).removesuffix(f" {IN_MEMORY}")
    return name.rpartition(".")[2].lower().replace("_", "")
