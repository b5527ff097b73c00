"""From the keys of faults, compression and Byzantine agents to the conditions of a network."""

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

COMPRESSOR_KEYS = ("keep", "levels", "gamma")


def conditions_of(config: Config) -> ConditionOptions:
    """Return the keyword arguments that give a ``Network`` the run's conditions."""
    return {
        "faults": _faults(config),
        "compression": _compressor(config),
        "byzantine": Byzantine(config.byzantine.agents, config.byzantine.attack),
        "force": config.force,
        "seed": config.public_seed,
    }


def _faults(config: Config) -> Faults:
    """Return the user's own ``Faults``, if there are any, with the keys laid over them."""
    from_keys = _faults_from_keys(config)
    keys = config.faults
    if keys._target_ is None:
        return from_keys
    own = config.objects.faults or construct(locate(keys._target_, "faults._target_"), "faults.args", **keys.args)
    if not isinstance(own, Faults):
        raise InputError("faults._target_ must name a function that returns a dptorch.Faults.")
    faultless = vars(Faults())
    return replace(own, **{name: value for name, value in vars(from_keys).items() if value != faultless[name]})


def _faults_from_keys(config: Config) -> Faults:
    keys = config.faults
    faults = Faults(
        links=keys.links,
        loss=keys.loss,
        sleep=keys.sleep,
        delay=keys.delay,
        leave=_rounds_by_agent(keys.leave, "faults.leave"),
        join=_rounds_by_agent(keys.join, "faults.join"),
    )
    if config.topology.schedule == "trace":
        return replace(faults, schedule=read_trace(config.topology.path, config.limits))
    return replace(faults, schedule=config.topology.schedule)


def _rounds_by_agent(entries: list[str], key: str) -> dict[int, int]:
    matches = [re.fullmatch(r"(\d+):(\d+)", entry) for entry in entries]
    rounds = {int(match[1]): int(match[2]) for match in matches if match}
    if len(rounds) < len(entries):
        raise InputError(f"{key} takes AGENT:ROUND, once for each agent, as in {key}=[0:20,3:50].")
    return rounds


def _compressor(config: Config) -> Compressor | None:
    if config.objects.compressor is not None:
        return config.objects.compressor
    keys = config.compression
    given = {name: getattr(keys, name) for name in COMPRESSOR_KEYS if getattr(keys, name) is not None}
    if keys._target_ is None:
        if given or keys.args or keys.name != "none":
            raise InputError("Choose a compression: top_k, random_k, sign or qsgd, or your own compression._target_.")
        return None
    compressor = construct(locate(keys._target_, "compression._target_"), "compression", **given, **keys.args)
    if not isinstance(compressor, Compressor):
        raise InputError("compression._target_ must name a subclass of dptorch.Compressor.")
    return compressor
