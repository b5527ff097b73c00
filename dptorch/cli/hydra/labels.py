"""This module decides which overrides reach each algorithm of a command that runs several.

Each algorithm has a label, NAME or NAME@TAG. The override LABEL:KEY=VALUE applies to that algorithm alone.
"""

from dataclasses import replace

from dptorch.cli.hydra.compose import compose
from dptorch.cli.hydra.overrides import Override, Request
from dptorch.config.keys import FIELDS
from dptorch.errors import InputError
from dptorch.training.comparing import takes_correlated_noise


def labelled(label: str, request: Request) -> list[Override]:
    """Return the overrides that carry a label, with the label removed, and then the choice of its algorithm."""
    overrides = [replace(override, label="") for override in request.overrides if override.label == label]
    algorithm = label.partition("@")[0]
    return [*overrides, Override("algorithm", algorithm)]


def shared_with(label: str, request: Request) -> Request:
    """Return a request with the unlabelled overrides that the label's algorithm takes.

    An algorithm that cannot use correlated noise gets independent noise.
    """
    own = labelled(label, request)
    unlabelled = [override for override in request.overrides if not override.label]
    general = [override for override in unlabelled if not _is_algorithm_specific(override)]
    settings = compose(request.only(general).plus(*own)).algorithm.settings

    accepted = []
    for override in unlabelled:
        if not _is_algorithm_specific(override) or override.key.split(".")[1] in settings:
            accepted.append(override)
    shared = request.only(accepted)
    if takes_correlated_noise(compose(shared.plus(*own))):
        return shared
    return shared.plus("privacy.noise=independent")


def require_all_taken(request: Request, shared: dict[str, Request]) -> None:
    """Raise an error unless every unlabelled override is in the ``shared`` request of at least one label."""
    for override in request.overrides:
        is_taken = any(override.key in accepted.keys for accepted in shared.values())
        if not override.label and not is_taken:
            raise InputError(f"None of {', '.join(shared)} takes the key {override.key}. Leave it out.")


def _is_algorithm_specific(override: Override) -> bool:
    """Return whether an override sets a key that only some algorithms have, such as ``algorithm.rho``."""
    if not override.key.startswith("algorithm."):
        return False
    name = override.key.split(".")[1]
    return f"algorithm.{name}" not in FIELDS
