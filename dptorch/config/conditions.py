"""From the keys of faults, compression and bad agents to a network's conditions."""

import re
from dataclasses import replace

from dptorch._utils.importing import construct, locate
from dptorch.comm.byzantine import Byzantine
from dptorch.comm.compression import Compressor
from dptorch.comm.faults import Faults
from dptorch.comm.network_conditions import ConditionOptions
from dptorch.config.keys import Config
from dptorch.data.traces import read_trace
from dptorch.errors import InputError


def conditions_of(config: Config) -> ConditionOptions:
    return {
        "faults": _faults(config),
        "compression": _compressor(config),
        "byzantine": Byzantine(config.byzantine.agents, config.byzantine.attack),
        "force": config.force,
        "seed": config.public_seed,
    }


def _faults(config: Config) -> Faults:
    keys, graph = config.faults, config.topology
    schedule = read_trace(graph.path, config.limits) if graph.schedule == "trace" else graph.schedule
    leave, join = _rounds(keys.leave, "faults.leave"), _rounds(keys.join, "faults.join")
    faults = Faults(keys.links, keys.loss, keys.sleep, keys.delay, leave, join, schedule)
    if keys._target_ is None:
        return faults
    own = construct(locate(keys._target_, "faults._target_"), "faults.args", **keys.args)
    if not isinstance(own, Faults):
        raise InputError("faults._target_ must name a function that returns a dptorch.Faults.")
    return replace(own, **{name: value for name, value in vars(faults).items() if value != getattr(Faults(), name)})


def _rounds(entries: list[str], key: str) -> dict[int, int]:
    found = [re.fullmatch(r"(\d+):(\d+)", entry) for entry in entries]
    rounds = {int(match[1]): int(match[2]) for match in found if match}
    if len(rounds) < len(entries):
        raise InputError(f"{key} takes AGENT:ROUND, once for each agent, as in {key}=[0:20,3:50].")
    return rounds


def _compressor(config: Config) -> Compressor | None:
    keys = config.compression
    given = {name: value for name in ("keep", "levels", "gamma") if (value := getattr(keys, name)) is not None}
    if keys._target_ is None:
        if given or keys.args or keys.name != "none":
            raise InputError("Choose a compression: top_k, random_k, sign or qsgd, or your own compression._target_.")
        return None
    made = construct(locate(keys._target_, "compression._target_"), "compression", **given, **keys.args)
    if not isinstance(made, Compressor):
        raise InputError("compression._target_ must name a subclass of dptorch.Compressor.")
    return made
