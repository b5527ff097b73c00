"""The records that a config names, in the hands of the agents of its network."""

from dataclasses import asdict, dataclass, replace

import numpy as np

from dptorch._utils.digests import array_digest
from dptorch.comm.network import Network
from dptorch.comm.topology import Topology
from dptorch.config.keys import Config
from dptorch.data.dataset import Dataset
from dptorch.data.records import Records
from dptorch.data.schema import Schema
from dptorch.errors import InputError
from dptorch.tasks.agents import DEFAULT_AGENTS, build_topology, graph_from_file, settle_agents, site_files
from dptorch.tasks.learning.canary import with_canary
from dptorch.tasks.learning.loading import load_dataset, with_owners
from dptorch.tasks.learning.models.outputs import task_of
from dptorch.tasks.world import World


@dataclass(frozen=True)
class Placement:
    """With ``keeps_data``, ``dataset`` holds this rank's sites alone. ``digest`` recognises it."""

    dataset: Dataset
    records: Records
    digest: str
    notes: list[str]
    from_sites: bool
    keeps_data: bool


def place_records(
    config: Config, world: World, uses_graph: bool, canary: int | None, edition: int, schema: Schema | None
) -> Placement:
    graph = graph_from_file(config)
    counts = {"agents": config.agents, "the graph": None if graph is None else len(graph)}
    files = site_files(config, settle_agents(counts))
    agents = settle_agents(counts | {"data.path": len(files) if files else None})
    config.limits.check("agents", agents or 0)
    keeps_data = bool(files) and world.ranks > 1
    world.keeps_secrets |= keeps_data
    if not keeps_data:
        dataset, agents = _whole_dataset(
            config if canary is None else replace(config, trials=1), agents, files, edition, schema
        )
    assert agents is not None
    topology = build_topology(config, agents, graph) if uses_graph else None
    network = world.network(topology or agents, config)
    network.conditions.trials_differ = canary is None  # an audit tests the ε of one schedule
    if files and keeps_data:
        own_files = files[network.local.start : network.local.stop]
        dataset = load_dataset(config, task_of(config.problem), agents, own_files, True, edition, schema)
    digest, notes = dataset.digest(), dataset.notes + ([_describe(network.topology, config)] if topology else [])
    if not keeps_data:  # first, since no digest of one's own records should go to a rank that holds others
        network.require_agreement(**{"the number of records (for sites, put {agent} in data.path)": len(dataset)})
    network.require_agreement(**_common_facts(config, dataset, digest, keeps_data))
    if canary is not None and dataset.source:
        raise InputError("The audit plants a record of its own, so it needs data._target_ to give two plain tensors.")
    if canary is not None:
        dataset = with_canary(dataset, canary, config)
    return Placement(dataset, _records(config, network, dataset, keeps_data), digest, notes, bool(files), keeps_data)


def _whole_dataset(
    config: Config, agents: int | None, files: list[str] | None, edition: int, schema: Schema | None
) -> tuple[Dataset, int]:
    dataset = load_dataset(config, task_of(config.problem), agents or DEFAULT_AGENTS, files, False, edition, schema)
    found = None if dataset.owners is None else int(dataset.owners.max()) + 1
    agents = settle_agents({"agents or the graph": agents, "the partition": found}) or DEFAULT_AGENTS
    return with_owners(config, dataset, agents), agents


def _describe(topology: Topology, config: Config) -> str:
    edges = topology.adjacency.nnz // (1 if topology.directed else 2)
    size = f"{topology.agents:,} agents, {edges:,} edges"
    name = {"one_peer": "exponential", "trace": "the trace's"}.get(config.topology.schedule, config.topology.name)
    return f"{name} graph: {size}, spectral gap {topology.spectral_gap:.4g}"


def _common_facts(config: Config, dataset: Dataset, digest: str, keeps_data: bool) -> dict[str, object]:
    """What the ranks compare: only what is public, unless each has all the data and no privacy is asked for."""
    facts: dict[str, object] = {"features (for LIBSVM, set data.features)": list(dataset.shape)}
    if dataset.schema and config.data.schema:
        facts["data.schema"] = array_digest(list(repr(asdict(dataset.schema)).encode()))
    elif keeps_data:
        facts["the order of the columns"] = array_digest(list(repr(dataset.names).casefold().encode()))
    if not keeps_data and not config.privacy.has_budget:
        facts["data"] = digest
    return facts


def records_of(network: Network, dataset: Dataset, owners: np.ndarray | None = None) -> Records:
    targets = np.zeros(len(dataset)) if dataset.source else dataset.targets
    records = Records.split(network, dataset.features, targets, owners, per_trial=dataset.per_trial)
    records.source = dataset.source
    return records


def _records(config: Config, network: Network, dataset: Dataset, keeps_data: bool) -> Records:
    owners, width = np.asarray(dataset.owners), int(np.prod(dataset.shape))
    config.limits.check("cells", network.rows * width, "The agents' parameters")
    if not keeps_data:
        return records_of(network, dataset, owners)
    rows = np.split(np.arange(len(owners)), np.flatnonzero(np.diff(owners)) + 1)
    return Records.local(network, [(dataset.features[own], dataset.targets[own]) for own in rows])
