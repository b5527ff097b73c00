"""Checking that the ranks encode their records alike, and naming the columns in which they do not."""

from dataclasses import asdict

from dptorch._utils.digests import array_digest
from dptorch.comm.network import Network
from dptorch.config.keys import Config
from dptorch.data.dataset import Dataset
from dptorch.data.person_ids import renumbered
from dptorch.data.schema import Schema
from dptorch.errors import InputError, listed


def require_agreement(config: Config, network: Network, dataset: Dataset, digest: str, keeps_data: bool) -> None:
    """Compare the ranks' input: only what is public, unless each has all the data and no privacy is asked for."""
    if network.ranks == 1:
        return
    if not keeps_data:  # first, since no digest of one's own records should go to a rank that holds others
        name = "records" if dataset.persons is None else "persons"
        count = len(dataset) if dataset.persons is None else renumbered(dataset.persons)[1]
        network.require_agreement(**{f"the number of {name} (for sites, put {{agent}} in data.path)": count})
    schema = dataset.schema
    if schema and config.data.schema:
        _require_one_schema(network, schema)
    elif schema and keeps_data and config.data.name == "file" and not schema.is_for_libsvm:
        _require_the_same_columns(network, schema)
    facts: dict[str, object] = {"features (for LIBSVM, set data.features)": list(dataset.shape)}
    if not keeps_data and not config.privacy.has_budget:
        facts["data"] = digest
    network.require_agreement(**facts)


def _digest(value: object) -> str:
    return array_digest(list(repr(value).encode()))


def _all_agree(network: Network, value: object) -> bool:
    return len(set(network.all_gather(_digest(value)))) == 1


def _require_one_schema(network: Network, schema: Schema) -> None:
    fields = asdict(schema)
    if _all_agree(network, fields):
        return
    parts = {f"column {column['name']!r}": _digest(column) for column in fields.pop("columns")}
    parts["the order of the columns"] = _digest(list(parts))
    parts |= {f"its {name}": _digest(value) for name, value in fields.items()}
    first, *others = network.all_gather(parts)
    for rank, other in enumerate(others, 1):
        differing = [name for name in first | other if first.get(name) != other.get(name)]
        if differing:
            raise InputError(
                f"The ranks disagree: data.schema differs between rank 0 and rank {rank}, in {listed(differing)}. "
                "Give every site a copy of one schema."
            )


def _require_the_same_columns(network: Network, schema: Schema) -> None:
    names = [name.casefold() for name in schema.names]
    if _all_agree(network, names):
        return
    first, *others = network.all_gather(names)
    for rank, other in enumerate(others, 1):
        only_there = [
            (0, [name for name in first if name not in other]),
            (rank, [name for name in other if name not in first]),
        ]
        differences = [f"only rank {owner} has {listed(columns)}" for owner, columns in only_there if columns]
        if first != other:
            cause = (
                " and ".join(differences)
                or f"the order of the columns is {listed(first)} on rank 0, and {listed(other)} on rank {rank}"
            )
            raise InputError(f"The ranks disagree: {cause}. Give the sites the same columns, or one data.schema.")
