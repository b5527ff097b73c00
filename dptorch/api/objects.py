"""The arguments of a call that are objects, such as a module, a graph or a ``Budget``.

Each sets the keys that describe it, so that it gives the same run as those keys do on the command line. It rides along
as an object only where no keys can describe it.
"""

import os
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

import networkx as nx
import numpy as np
import torch
from torch import nn
from torch.utils.data import DataLoader

from dptorch.api.draft import Draft
from dptorch.comm.byzantine import Byzantine
from dptorch.comm.compression import Compressor
from dptorch.comm.faults import Faults
from dptorch.comm.topology import Topology
from dptorch.config.conditions import COMPRESSOR_KEYS
from dptorch.config.groups import choices_of
from dptorch.config.keys import FaultKeys
from dptorch.config.objects import IN_MEMORY, name_of
from dptorch.data.data_loaders import dataset_of
from dptorch.data.dataset import OFFSET, WEIGHT
from dptorch.data.schema import Schema
from dptorch.errors import InputError
from dptorch.optim.base.keys import is_shipped
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.optim.registry import shipped_algorithms
from dptorch.privacy.budget import Budget
from dptorch.problems.losses import Loss, is_shipped_loss, resolve_loss
from dptorch.tasks.learning.own_targets import label_text


def _is_a(value: object, base: type) -> bool:
    """Return whether ``value`` is an instance or a subclass of ``base``."""
    return isinstance(value, base) or (isinstance(value, type) and issubclass(value, base))


def add_problem(draft: Draft, problem: Any) -> None:
    """Set the problem from its name, a ``Loss`` or a module."""
    if isinstance(problem, str):
        draft.choose("problem", problem)
    elif _is_a(problem, Loss):
        draft.choose("problem", "linear")
        _add_loss(draft, problem)
    elif isinstance(problem, nn.Module):
        draft.choose("problem", "module")
        draft.set("problem._target_", name_of(problem))
        draft.objects["module"] = problem
    else:
        raise InputError(
            f"The first argument cannot be a {type(problem).__name__}. Give a problem's name, such as 'logistic', a "
            "dptorch.Loss, or an instance of nn.Module."
        )


def _add_loss(draft: Draft, loss: Any) -> None:
    is_linear = draft.tree["problem"]["family"] == "linear"
    if isinstance(loss, str):
        draft.give("problem.loss", loss)
    elif is_linear != _is_a(loss, Loss) or not (is_linear or callable(loss)):
        raise InputError("A linear model takes a dptorch.Loss, and a module a torch loss such as F.cross_entropy.")
    elif is_linear and is_shipped_loss(resolve_loss(loss)):
        draft.give("problem.loss", resolve_loss(loss).name)
    elif _is_a_torch_function(loss):
        draft.give("problem.loss", loss.__name__)
    else:
        draft.give("problem.loss", name_of(loss))
        draft.objects["loss"] = resolve_loss(loss) if is_linear else loss


def _is_a_torch_function(loss: object) -> bool:
    return getattr(torch.nn.functional, getattr(loss, "__name__", ""), None) is loss


def algorithm_name(algorithm: Any) -> str:
    """Return the name of an algorithm that is given by its name or by its class."""
    if isinstance(algorithm, str):
        return algorithm
    if not (isinstance(algorithm, type) and issubclass(algorithm, AgentOptimizer)):
        raise InputError("algorithm must be a name such as 'dgd', or a class such as dptorch.DGD, and not an instance.")
    names = {kind: name for name, kind in shipped_algorithms().items()}
    return names.get(algorithm, algorithm.__name__)


def add_algorithm(draft: Draft, algorithm: Any) -> None:
    """Set the algorithm from its name or its class."""
    name = algorithm_name(algorithm)
    if isinstance(algorithm, str) or algorithm in shipped_algorithms().values():
        if name == "custom":
            raise InputError("For your own algorithm, give its class as algorithm.")
        draft.choose("algorithm", name)
    else:
        draft.set("algorithm.name", name)
        draft.set("algorithm._target_", name_of(algorithm))
        draft.objects["algorithm"] = algorithm


def _add_schema(draft: Draft, schema: Any) -> None:
    if isinstance(schema, Schema):
        draft.objects["schema"] = schema
        schema = IN_MEMORY
    draft.give("data.schema", schema)


def _add_topology(draft: Draft, topology: Any) -> None:
    draft.given.append("topology")
    if isinstance(topology, nx.Graph | Topology):
        draft.set("topology.name", "custom")
        draft.set("topology.path", IN_MEMORY)
        draft.objects["graph"] = topology
    elif not isinstance(topology, str | os.PathLike):
        raise InputError("topology must be a name such as 'ring', a file, a networkx graph or a dptorch.Topology.")
    elif topology not in choices_of("topology") and (isinstance(topology, os.PathLike) or "." in topology):
        draft.choose("topology", "file")
        draft.set("topology.path", topology)
    else:
        draft.choose("topology", str(topology))


def _add_budget(draft: Draft, budget: Any) -> None:
    if not isinstance(budget, Budget):
        raise InputError("budget must be a dptorch.Budget. For a number, give epsilon.")
    if budget.spent:
        raise InputError(
            "A run cannot report on releases that it did not make. Leave spent out, or use make_optimizer."
        )
    defaults = asdict(Budget(noise_multiplier=1.0)) | {"noise_multiplier": None}
    for name, value in asdict(budget).items():
        if value != defaults[name]:
            draft.give(f"privacy.{name}", value)


def _add_faults(draft: Draft, faults: Any) -> None:
    if not isinstance(faults, Faults):
        raise InputError("faults must be a dptorch.Faults.")
    chances = {"links": faults.links, "loss": faults.loss, "sleep": faults.sleep}
    if not (all(isinstance(chance, int | float) for chance in chances.values()) and isinstance(faults.schedule, str)):
        draft.set("faults._target_", IN_MEMORY)
        draft.objects["faults"] = faults
        return
    keys = FaultKeys(
        **chances,  # type: ignore[arg-type]
        delay=faults.delay,
        leave=[f"{agent}:{round_}" for agent, round_ in faults.leave.items()],
        join=[f"{agent}:{round_}" for agent, round_ in faults.join.items()],
    )
    for name, value in asdict(keys).items():
        if value:
            draft.give(f"faults.{name}", value)
    if faults.schedule != "fixed":
        draft.give("topology.schedule", faults.schedule)


def _add_compression(draft: Draft, compression: Any) -> None:
    if isinstance(compression, str):
        draft.choose("compression", compression)
        return
    if not isinstance(compression, Compressor):
        raise InputError("compression must be a name such as 'top_k', or a dptorch.Compressor.")
    draft.set("compression.name", type(compression).__name__)
    draft.set("compression._target_", name_of(compression))
    draft.objects["compressor"] = compression
    for name in COMPRESSOR_KEYS:  # the object decides, so no keyword may set these too
        draft.give(f"compression.{name}", getattr(compression, name, None) if is_shipped(type(compression)) else None)


def _add_byzantine(draft: Draft, byzantine: Any) -> None:
    if not isinstance(byzantine, Byzantine):
        raise InputError("byzantine must be a dptorch.Byzantine.")
    draft.set("byzantine.agents", list(byzantine.agents))
    draft.set("byzantine.attack", byzantine.attack)


def _add_owners(draft: Draft, owners: Any) -> None:
    if np.ndim(owners) != 1:
        raise InputError("owners must name one agent for each record.")
    _, draft.objects["owners"] = np.unique(np.asarray(owners), return_inverse=True)


def _add_ids(draft: Draft, ids: Any) -> None:
    if isinstance(ids, str | int):
        draft.give("data.id", ids)
    else:
        draft.objects["persons"] = ids


def require_fitting_ids(draft: Draft, data: Any) -> None:
    """Raise an error if ids were given one by one, and cannot be matched to the records of ``data`` by position."""
    ids = draft.objects.get("persons")
    if ids is None:
        return
    if draft.tree["data"]["name"] != "memory":
        raise InputError("An id for each record goes with arrays or data sets. For a table, give its column's name.")
    by_agent = draft.objects.get("by_agent")
    if by_agent is not None and not (isinstance(ids, list | tuple) and len(ids) == len(by_agent)):
        raise InputError(f"The data is a list for {len(by_agent)} agents, so id must be a list with the ids of each.")
    for part in [data] if by_agent is None else data:
        if isinstance(part, DataLoader) and dataset_of(part) is not part.dataset:
            raise InputError(
                "The DataLoader's sampler picks the records, so it is unclear which of them an id is for. Give a "
                "Subset, with one id for each of its items."
            )


def _add_extra(key: str, name: str) -> Callable[[Draft, Any], None]:
    def add(draft: Draft, values: Any) -> None:
        if not isinstance(values, str | int):
            draft.objects.setdefault("extras", {})[name] = values
            values = IN_MEMORY
        draft.give(key, values)

    return add


def require_fitting_extras(draft: Draft) -> None:
    """Raise an error if weights or offsets were given one by one, and cannot be matched to the records by position."""
    by_agent = draft.objects.get("by_agent")
    for name, values in draft.objects.get("extras", {}).items():
        if draft.tree["data"]["name"] != "memory":
            raise InputError(f"Numbers as {name}s go with arrays. For a table, give the name of their column.")
        if by_agent is not None and not (isinstance(values, list | tuple) and len(values) == len(by_agent)):
            raise InputError(f"The data is a list for {len(by_agent)} agents, so give a list with each one's {name}s.")


def _add_collate(draft: Draft, collate: Any) -> None:
    if callable(collate):
        draft.objects["collate"] = collate
        collate = name_of(collate)
    draft.give("data.collate", collate)


def _add_labels(key: str) -> Callable[[Draft, Any], None]:
    def add(draft: Draft, labels: Any) -> None:
        draft.give(key, [label_text(label) for label in (list(labels) if np.ndim(labels) else [labels])])

    return add


def _add_entries(section: str) -> Callable[[Draft, Any], None]:
    def add(draft: Draft, entries: Any) -> None:
        if not isinstance(entries, Mapping):
            raise InputError(f"{section} takes a dictionary of names and values.")
        for name, value in entries.items():
            draft.give(f"{section}.{name}", value)

    return add


ADD_AN_OBJECT: dict[str, Callable[[Draft, Any], None]] = {
    "loss": _add_loss,
    "schema": _add_schema,
    "topology": _add_topology,
    "budget": _add_budget,
    "faults": _add_faults,
    "compression": _add_compression,
    "byzantine": _add_byzantine,
    "owners": _add_owners,
    "id": _add_ids,
    "weights": _add_extra("data.weights", WEIGHT),
    "offset": _add_extra("data.offset", OFFSET),
    "collate": _add_collate,
    "classes": _add_labels("data.classes"),
    "positive": _add_labels("data.positive"),
    "limits": _add_entries("limits"),
    "algorithm_args": _add_entries("algorithm.args"),
}
"""The keywords whose values need more than a key of their own, each with the function that adds one to a draft."""
