"""What a learning run says before its first round. These notes stay in the process that makes them."""

import math

import numpy as np

from dptorch.config.keys import Config
from dptorch.data.dataset import Dataset
from dptorch.data.schema import Schema
from dptorch.errors import listed
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.optim.gossip.base import GradientMethod
from dptorch.privacy.mechanism import GaussianMechanism
from dptorch.tasks.learning.loading import OWN_DATA
from dptorch.tasks.learning.preconditioning import mean_squares

# The ranges within which arrays are of about unit scale, as the defaults of a private run expect.
_USUAL_MEAN_SQUARES = (0.01, 25)  # of the largest column
_USUAL_TARGET_SPREAD = (0.1, 4)  # about data.target_center, in units of data.target_scale
_FEWEST_AGENTS_TO_CANCEL = 3


def notes_on(config: Config, optimizer: AgentOptimizer, dataset: Dataset, cap: int | None) -> list[str]:
    """Return what was chosen for the run, and the warnings that it deserves.

    ``cap`` limits rounds that end by a test.
    """
    notes = _on_the_algorithm(config, optimizer)
    if config.privacy.has_budget:
        notes += _on_a_template(dataset.schema)
        if config.privacy.noise_multiplier and config.privacy.adjacency == "replace":
            notes.append(
                "this noise multiplier gives twice Opacus's noise; privacy.adjacency=add_remove gives the same"
            )
        notes += _on_the_scale_of_arrays(config, dataset)
        if optimizer.traits.budget == "claimed":
            notes.append(f"Warning: nothing proves that {config.algorithm.name}'s messages keep to this budget")
    notes += _on_the_defaults(config, optimizer, dataset.schema)
    if cap:
        notes.append(f"rounds: until optimal, and at most {cap:,}")
    return notes + [f"Warning: {warning}." for warning in optimizer.warnings]


def _on_the_algorithm(config: Config, optimizer: AgentOptimizer) -> list[str]:
    name = config.algorithm.name
    notes = []
    if config.algorithm.picked and config.privacy.has_budget and config.problem.family == "linear":
        notes.append(f"algorithm={name}, picked for this budget and problem")
        notes += _on_correlated_noise(config, optimizer.network.agents)
    if isinstance(optimizer, GradientMethod) and optimizer.has_l1 and not optimizer.proximal:
        note = f"{name} takes subgradients of l1 with a falling step"
        if optimizer.network.is_perfect:
            note += "; extra and aug_dgm are exact and faster"
        notes.append(note)
    return notes


def _on_correlated_noise(config: Config, agents: int) -> list[str]:
    if config.privacy.noise == "cancelling" or agents < _FEWEST_AGENTS_TO_CANCEL or config.has_conditions:
        return []
    return [
        f"privacy.noise=cancelling would cut the noise up to {math.sqrt(agents - 1):.2g} times. It assumes that "
        "the agents follow the protocol, and that no more than privacy.coalition of them, by default one, are curious"
    ]


def _on_a_template(schema: Schema | None) -> list[str]:
    if schema is None or schema.source != "template":
        return []
    unscaled = [
        column.name for column in schema.columns if column.is_numeric and (column.center, column.scale) == (0, 1)
    ]
    if not unscaled:
        return []
    return [
        f"Warning: the schema still has the template's center 0 and scale 1 for {listed(unscaled)}. Unless their "
        "values are about that size, the model will be useless. Give each a rough center and scale."
    ]


def _on_the_scale_of_arrays(config: Config, dataset: Dataset) -> list[str]:
    """Warn where arrays, which a private run may not scale by their own statistics, do not suit its defaults."""
    data = config.data
    if data.name not in OWN_DATA or config.problem.family != "linear":
        return []
    notes = []
    with np.errstate(all="ignore"):
        largest = mean_squares(dataset.features.astype(float, copy=False)).max()
        spread = np.sqrt(np.mean((dataset.targets - data.target_center) ** 2)) / data.target_scale
    if not data.squared_norm and not _USUAL_MEAN_SQUARES[0] < largest < _USUAL_MEAN_SQUARES[1]:
        notes.append("Warning: a private fit suits features of about unit scale. Scale them by public statistics.")
    if not dataset.labels and not _USUAL_TARGET_SPREAD[0] < spread < _USUAL_TARGET_SPREAD[1]:
        notes.append("Warning: set target_center and target_scale to public statistics that suit the targets.")
    return notes


def _on_the_defaults(config: Config, optimizer: AgentOptimizer, schema: Schema | None) -> list[str]:
    notes = []
    chosen = {f"algorithm.{name}": value for name, value in optimizer.chosen.items()}
    if isinstance(optimizer.mechanism, GaussianMechanism) and config.privacy.clip is None:
        chosen["privacy.clip"] = optimizer.mechanism.clip
        is_libsvm = schema is not None and schema.first_index is not None
        if is_libsvm and not config.data.squared_norm:
            notes.append("the defaults suit features of unit scale; for sparse rows, give data.squared_norm")
    if chosen:
        notes.append("chosen: " + ", ".join(f"{key}={_shown(value)}" for key, value in chosen.items()))
    return notes


def _shown(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value).lower()
