"""Hydra, set up for one request. Its errors become messages, and a user's own Hydra app is left as it was."""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import cast

from hydra import initialize_config_dir
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.hydra import Hydra
from hydra.conf import HydraConf
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.core.utils import JobRuntime, setup_globals
from hydra.errors import HydraException
from hydra.types import RunMode
from hydra.version import VersionBase
from omegaconf import DictConfig, OmegaConf, open_dict, read_write
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from yaml import YAMLError

from dptorch.cli.hydra.overrides import Request
from dptorch.cli.hydra.primary import SCHEMA, primary, schema
from dptorch.cli.hydra.quoting import for_hydra
from dptorch.config.groups import Tree
from dptorch.errors import InputError

_QUIET = ["hydra/job_logging=none", "hydra/hydra_logging=none"]
_EXTRAS = {("hydra/launcher", "joblib"): "joblib", ("hydra/sweeper", "optuna"): "optuna"}


@dataclass
class App:
    hydra: Hydra
    name: str
    request: Request

    def arguments(self, request: Request, sweeping: bool = False) -> list[str]:
        for override in request.overrides:
            extra = _EXTRAS.get((override.key, str(override.text)))
            if extra and override.text not in self.hydra.config_loader.get_group_options(override.key):
                raise InputError(f"{override} needs Hydra's plugin. Install dptorch with the extra [{extra}].")
        return _QUIET + [for_hydra(override, request, sweeping) for override in request.overrides]

    def compose(self, request: Request, sweeping: bool = False, number: int = 0) -> DictConfig:
        """The tree with its ``hydra`` node, which ${hydra:...} then reads. ``number`` is the place in a sweep."""
        mode = RunMode.MULTIRUN if sweeping else RunMode.RUN
        node = self.hydra.compose_config(self.name, self.arguments(request, sweeping), mode)
        with read_write(node.hydra), open_dict(node.hydra):
            node.hydra.job.num = node.hydra.job.id = number
        HydraConfig.instance().set_config(node)
        return node

    def grid(self, node: DictConfig) -> list[list[str]] | None:
        """Each run's overrides, or None if the sweeper chooses them as it goes."""
        if not node.hydra.sweeper._target_.endswith(".BasicSweeper"):
            return None
        in_files = [f"{key}={text}" for key, text in (node.hydra.sweeper.params or {}).items()]
        return BasicSweeper.split_arguments(self._parse(in_files + task_overrides(node.hydra)), None)[0]

    def fixed_keys(self, node: DictConfig) -> list[str]:
        return [o.get_key_element() for o in self._parse(task_overrides(node.hydra)) if not o.is_sweep_override()]

    def _parse(self, arguments: list[str]) -> list[Override]:
        return OverridesParser.create(self.hydra.config_loader).parse_overrides(arguments)

    def multirun(self, request: Request, task: Callable[[DictConfig], float], more: Sequence[str]) -> None:
        arguments = [*self.arguments(request, sweeping=True), *more]
        self.hydra.multirun(self.name, task, arguments, with_log_configuration=False)

    def show_info(self, topic: str) -> None:
        root = logging.getLogger()
        handlers, level = root.handlers[:], root.level
        try:
            self.hydra.show_info(topic, self.name, self.arguments(self.request))
        finally:
            root.handlers, root.level = handlers, level


def task_overrides(hydra: DictConfig | HydraConf) -> list[str]:
    """As they were typed, with no interpolation resolved."""
    return cast(list[str], OmegaConf.to_container(hydra.overrides.task))


@contextmanager
def hydra_app(request: Request, stored: Tree | None = None) -> Iterator[App]:
    """``stored`` is a run's whole config, which then takes the place of the groups."""
    name = "dptorch_primary" if stored is None else "dptorch_stored"
    tree = primary(request) if stored is None else {"defaults": [SCHEMA, "_self_"], **stored}
    first, *others = request.folders
    with _messages(), _apart_from_other_apps(), initialize_config_dir(str(first), "dptorch", version_base="1.3"):
        node = OmegaConf.create(tree)
        searched = OmegaConf.select(node, "hydra.searchpath") or []
        OmegaConf.update(node, "hydra.searchpath", [*(f"file://{folder}" for folder in others), *searched])
        ConfigStore.instance().store(SCHEMA, schema())
        ConfigStore.instance().store(name, node)
        OmegaConf.register_new_resolver("now", partial(_start_time, request), replace=True)
        hydra = GlobalHydra.instance().hydra
        assert hydra is not None
        yield App(hydra, name, request)


def _start_time(request: Request, pattern: str) -> str:
    if "TORCHELASTIC_RUN_ID" in os.environ:
        raise InputError("under torchrun, ${now:...} would differ between ranks and restarts, so leave it out")
    return request.started.strftime(pattern)


@contextmanager
def _apart_from_other_apps() -> Iterator[None]:
    places = [(GlobalHydra, "hydra"), (HydraConfig, "cfg"), (VersionBase, "version_base"), (JobRuntime, "conf")]
    before = [getattr(kind.instance(), field) for kind, field in places]  # type: ignore[attr-defined]
    GlobalHydra.instance().hydra, JobRuntime.instance().conf = None, OmegaConf.create({"name": "dptorch"})
    try:
        yield
    finally:
        for (kind, field), value in zip(places, before, strict=True):
            setattr(kind.instance(), field, value)  # type: ignore[attr-defined]
        setup_globals()


@contextmanager
def _messages() -> Iterator[None]:
    try:
        yield
    except MissingMandatoryValue as error:
        raise InputError(f"{error.full_key} is ???, which asks for a value. Give it one.") from error
    except OmegaConfBaseException as error:
        raise InputError(f"Cannot work out {error.full_key or 'the config'}: {_gist(error)}.") from error
    except (HydraException, YAMLError) as error:
        cause = f": {_gist(error.__cause__)}" if isinstance(error.__cause__, OmegaConfBaseException) else ""
        raise InputError(f"The config is not valid: {_gist(error)}{cause}.") from error


def _gist(error: BaseException) -> str:
    text = str(error).split("full_key:")[0].split("Config search path")[0].split("while resolving interpolation: ")[-1]
    return " ".join(text.split())[:400].rstrip(".")
