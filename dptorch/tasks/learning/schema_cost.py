"""The privacy cost that a learned schema carries into every run that uses it again."""

from dataclasses import replace

from dptorch._utils.digests import array_digest
from dptorch.config.keys import Config
from dptorch.data.schema import Schema, SchemaCost
from dptorch.privacy.accounting.events import Gaussian
from dptorch.privacy.guarantee import Guarantee
from dptorch.tasks.agents import grouping_of_units

_FROM_OTHER_RECORDS = "the schema, which was learned with a budget, came from other records than these"
_SAME_ADVERSARY = "the adversary is one against which the correlated noise of the schema's own run held"


def cost_of_learning(config: Config, agents: int, releases: tuple[Gaussian, ...], guarantee: Guarantee) -> SchemaCost:
    """Return what the schema that this run has learned must say of itself."""
    assumptions = [f"in the run that learned the schema, {assumption}" for assumption in guarantee.assumptions]
    if config.privacy.noise == "cancelling":
        assumptions.append(_SAME_ADVERSARY)
    multipliers = [release.noise_multiplier for release in releases]
    grouping = grouping_of_units(config, agents)
    return SchemaCost(multipliers, config.privacy.adjacency, config.privacy.unit, assumptions, grouping)


def with_the_schemas_cost(guarantee: Guarantee, config: Config, agents: int, schema: Schema | None) -> Guarantee:
    """Return the guarantee with the releases of a schema that an earlier run has learned.

    Nothing public can show whether that run had the same records, so they are taken to be the same. A cost that is
    unknown, or that was for other units, cannot be added, and other records are then an assumption.
    """
    if schema is None or config.learns_its_schema or (schema.source != "private" and schema.cost is None):
        return guarantee
    cost = schema.cost
    if cost is None or (cost.unit, cost.grouping) != (config.privacy.unit, grouping_of_units(config, agents)):
        return replace(guarantee, assumptions=[*guarantee.assumptions, _FROM_OTHER_RECORDS])

    adjacency = config.privacy.adjacency
    change = 2 if (cost.adjacency, adjacency) == ("add_remove", "replace") else 1  # a replacement is both
    releases = tuple(Gaussian(multiplier / change, adjacency=adjacency) for multiplier in cost.noise_multipliers)
    name = array_digest(list(repr(schema).encode()))
    return replace(
        guarantee, earlier_releases={name: releases}, assumptions=[*guarantee.assumptions, *cost.assumptions]
    )
