"""Which of a command's overrides reach each of its several algorithms. A label is NAME or NAME@TAG."""

from dataclasses import replace

from dptorch.cli.hydra.compose import compose
from dptorch.cli.hydra.overrides import Override, Request
from dptorch.config.keys import FIELDS
from dptorch.errors import InputError
from dptorch.training.comparing import takes_correlated_noise


def labelled(label: str, request: Request) -> list[Override]:
    return [
        *(replace(o, label="") for o in request.overrides if o.label == label),
        Override("algorithm", label.split("@")[0]),
    ]


def _is_an_algorithms_own(override: Override) -> bool:
    return override.key.startswith("algorithm.") and ".".join(override.key.split(".")[:2]) not in FIELDS


def shared_with(label: str, request: Request) -> Request:
    """The unlabelled overrides that the algorithm takes. One that cannot cancel noise gets independent noise."""
    shared = [override for override in request.overrides if not override.label]
    algorithm = compose(
        request.only(o for o in shared if not _is_an_algorithms_own(o)).plus(*labelled(label, request))
    ).algorithm
    taken = request.only(o for o in shared if not _is_an_algorithms_own(o) or o.key.split(".")[1] in algorithm.settings)
    if takes_correlated_noise(compose(taken.plus(*labelled(label, request)))):
        return taken
    return taken.plus("privacy.noise=independent")


def require_all_taken(request: Request, shared: dict[str, Request]) -> None:
    for override in request.overrides:
        if not override.label and not any(override.key in own.keys for own in shared.values()):
            raise InputError(f"None of {', '.join(shared)} takes the key {override.key}. Leave it out.")
