"""What a learning run says before its first round."""

import math

from dptorch.config.keys import Config
from dptorch.data.dataset import Dataset
from dptorch.data.schema import Schema
from dptorch.errors import listed
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.optim.gossip.base import GradientMethod
from dptorch.privacy.mechanism import GaussianMechanism


def notes_on(config: Config, optimizer: AgentOptimizer, dataset: Dataset, cap: int | None) -> list[str]:
    name, notes = config.algorithm.name, []
    if config.algorithm.picked:
        notes += [f"algorithm={name}, picked for this budget and problem", *_on_cancelling(config, optimizer)]
    if isinstance(optimizer, GradientMethod) and optimizer.has_l1 and not optimizer.proximal:
        faster = "; extra and aug_dgm are exact and faster" * optimizer.network.is_perfect
        notes.append(f"{name} takes subgradients of l1 with a falling step{faster}")
    if config.privacy.has_budget and (untouched := _placeholders(dataset.schema)):
        notes.append(
            f"Warning: the schema still has the template's center 0 and scale 1 for {listed(untouched)}. Unless their "
            "values are about that size, the model will be useless. Give each a rough center and scale."
        )
    if config.privacy.has_budget and optimizer.traits.budget == "claimed":
        notes.append(f"Warning: nothing proves that {name}'s messages keep to this budget")
    chosen = {f"algorithm.{key}": value for key, value in optimizer.chosen.items()}
    if isinstance(optimizer.mechanism, GaussianMechanism) and config.privacy.clip is None:
        chosen["privacy.clip"] = optimizer.mechanism.clip
        if dataset.schema and dataset.schema.first_index is not None and not config.data.squared_norm:
            notes.append("the defaults suit features of unit scale; for sparse rows, give data.squared_norm")
    if chosen:
        notes.append("chosen: " + ", ".join(f"{key}={_shown(value)}" for key, value in chosen.items()))
    if cap:
        notes.append(f"rounds: until optimal, and at most {cap:,}")
    return notes + [f"Warning: {warning}." for warning in optimizer.warnings]


def _placeholders(schema: Schema | None) -> list[str]:
    columns = schema.columns if schema and schema.source == "template" else []
    return [column.name for column in columns if column.is_numeric and (column.center, column.scale) == (0, 1)]


def _on_cancelling(config: Config, optimizer: AgentOptimizer) -> list[str]:
    agents = optimizer.network.agents
    if config.privacy.noise == "cancelling" or agents < 3 or config.has_conditions:
        return []
    return [
        f"privacy.noise=cancelling would cut the noise up to {math.sqrt(agents - 1):.2g} times. It assumes that "
        "the agents follow the protocol, and that no more than privacy.coalition of them, by default one, are curious"
    ]


def _shown(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value).lower()
