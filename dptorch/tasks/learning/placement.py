"""The records that a run's settings name, in the hands of the agents of its network."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dptorch.comm.network import Network
from dptorch.comm.topology import Topology
from dptorch.config.keys import Config
from dptorch.data.dataset import Dataset
from dptorch.data.records import Records
from dptorch.data.schema import Schema
from dptorch.errors import InputError
from dptorch.tasks.agents import DEFAULT_AGENTS, build_topology, count_nodes, own_graph, settle_agents, site_inputs
from dptorch.tasks.learning.agreement import require_agreement
from dptorch.tasks.learning.canary import with_canary
from dptorch.tasks.learning.loading import load_dataset, with_owners
from dptorch.tasks.learning.persons import with_one_site_assumed
from dptorch.tasks.learning.regression.weights import warnings_on_the_offset, with_folds, with_scaled_weights
from dptorch.tasks.resumed_run import InputRules
from dptorch.tasks.world import World

_GRAPHS_OF_SCHEDULES = {"one_peer": "exponential", "trace": "the trace's"}


@dataclass(frozen=True)
class Placement:
    """A data set that has been dealt out to the agents.

    Attributes:
        dataset: All the records, or with ``keeps_data`` those of this rank's sites alone.
        records: The local agents' training records.
        digest: Recognises the training records later. It is as secret as they are.
        notes: What was read, and which graph joins the agents.
        from_sites: Whether each agent brought its own records.
        keeps_data: Whether other ranks hold the other sites' records.
    """

    dataset: Dataset
    records: Records
    digest: str
    notes: list[str]
    from_sites: bool
    keeps_data: bool


def place_records(
    config: Config, world: World, uses_graph: bool, canary: int | None, rules: InputRules, schema: Schema | None
) -> Placement:
    """Load the records, build the network, and give each agent its share. Every rank calls this together.

    Args:
        config: The settings.
        world: The processes of the launch.
        uses_graph: Whether the agents talk to neighbours, and not to a coordinator.
        canary: For an audit, 0 or 1 picks one of its two adjacent data sets.
        rules: The rules of the run's edition.
        schema: The schema that stands for data.schema=private.
    """
    graph = own_graph(config)
    counts = {"agents": config.agents, "the graph": count_nodes(graph)}
    sites = site_inputs(config, settle_agents(counts))
    if sites:
        counts["data.path" if config.objects.by_agent is None else "the list of data"] = len(sites)
    agents = settle_agents(counts)
    config.limits.check("agents", agents or 0)
    keeps_data = bool(sites) and world.ranks > 1
    world.keeps_secrets |= keeps_data

    # One input may itself fix the number of agents, so it is read before the network is built. Sites are read after it,
    # since the network says which of them this rank hosts.
    if not keeps_data:
        reading = config if canary is None else replace(config, trials=1)
        dataset, agents = _load_everything(reading, agents, sites, rules, schema)
    assert agents is not None
    topology = build_topology(config, agents, graph) if uses_graph else None
    network = world.network(topology or agents, config)
    network.conditions.trials_differ = canary is None  # an audit tests the ε of one schedule
    if sites and keeps_data:
        own_sites = _inputs_of(network.local, sites)
        dataset = load_dataset(_for_agents(network.local, config), agents, own_sites, network, rules, schema)
    dataset = with_one_site_assumed(config, dataset, from_sites=bool(sites))

    digest = dataset.digest()
    require_agreement(config, network, dataset, digest, keeps_data)
    dataset = with_scaled_weights(config, dataset, network, keeps_data)
    dataset = with_folds(config, dataset, from_sites=bool(sites))
    notes = dataset.notes + warnings_on_the_offset(config, dataset)
    if topology:
        notes.append(_describe_graph(network.topology, config))
    if canary is not None:
        dataset = with_canary(dataset, canary, config)
    records = _local_records(config, network, dataset, keeps_data)
    return Placement(dataset, records, digest, notes, from_sites=bool(sites), keeps_data=keeps_data)


def _load_everything(
    config: Config, agents: int | None, sites: Sequence[Any] | None, rules: InputRules, schema: Schema | None
) -> tuple[Dataset, int]:
    """Return the records of all the agents, and the number of agents."""
    if sites:
        sites = _inputs_of(range(len(sites)), sites)
    dataset = load_dataset(config, agents or DEFAULT_AGENTS, sites, None, rules, schema)
    in_the_partition = None if dataset.owners is None else int(dataset.owners.max()) + 1
    agents = settle_agents({"agents or the graph": agents, "the partition": in_the_partition})
    if agents is None:  # a table of counts may have fewer rows than the usual agents
        agents = DEFAULT_AGENTS if config.privacy.has_budget else min(DEFAULT_AGENTS, len(dataset))
    return with_owners(config, dataset, agents), agents


def _inputs_of(agents: range, sites: Sequence[Any]) -> list[Any]:
    for agent in agents:
        if sites[agent] is None:
            raise InputError(f"This process hosts agent {agent}, whose data is None. Give it that agent's records.")
    return [sites[agent] for agent in agents]


def _for_agents(agents: range, config: Config) -> Config:
    """Return the settings with the ids, the weights and the offsets of these agents alone, where each has its own."""
    objects = config.objects
    persons = None if objects.persons is None else [objects.persons[agent] for agent in agents]
    extras = {name: [values[agent] for agent in agents] for name, values in objects.extras.items()}
    return replace(config, objects=replace(objects, persons=persons, extras=extras))


def _describe_graph(topology: Topology, config: Config) -> str:
    edges = topology.adjacency.nnz if topology.directed else topology.adjacency.nnz // 2
    name = _GRAPHS_OF_SCHEDULES.get(config.topology.schedule, config.topology.name)
    return f"{name} graph: {topology.agents:,} agents, {edges:,} edges, spectral gap {topology.spectral_gap:.4g}"


def records_of(network: Network, dataset: Dataset, owners: np.ndarray | None = None) -> Records:
    """Return the local agents' share of a data set that every rank holds whole."""
    targets = _stacked_targets(dataset)
    records = Records.split(
        network,
        dataset.features,
        targets,
        owners,
        per_trial=dataset.per_trial,
        extras=dataset.extras,
        persons=dataset.persons,
    )
    records.source = dataset.source
    return records


def _stacked_targets(dataset: Dataset) -> np.ndarray:
    """Return the targets to stack. Those of a torch data set are read from its items, so zeros stand in for them."""
    return np.zeros(len(dataset)) if dataset.source else dataset.targets


def _local_records(config: Config, network: Network, dataset: Dataset, keeps_data: bool) -> Records:
    config.limits.check("cells", network.rows * int(np.prod(dataset.shape)), "The agents' parameters")
    owners = np.asarray(dataset.owners)
    if not keeps_data:
        return records_of(network, dataset, owners)
    first_rows = np.flatnonzero(np.diff(owners)) + 1
    rows_by_site = np.split(np.arange(len(owners)), first_rows)
    targets = _stacked_targets(dataset)
    parts = [(dataset.features[rows], targets[rows]) for rows in rows_by_site]
    records = Records.local(network, parts, extras=dataset.extras, persons=dataset.persons)
    records.source = dataset.source
    return records
