"""This module sets Hydra up for one request.

Hydra's errors become messages, and a user's own Hydra app is left as it was.
"""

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
from hydra.core.object_type import ObjectType
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.core.utils import JobRuntime, setup_globals
from hydra.errors import HydraException
from hydra.types import RunMode
from hydra.version import VersionBase
from omegaconf import DictConfig, OmegaConf, open_dict, read_write
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException
from yaml import YAMLError

from dptorch.cli.hydra.loading import Loader
from dptorch.cli.hydra.overrides import Request
from dptorch.cli.hydra.primary import SCHEMA, primary_config, schema
from dptorch.cli.hydra.quoting import for_hydra
from dptorch.config.groups import Tree
from dptorch.errors import InputError

_NO_LOGGING = ["hydra/job_logging=none", "hydra/hydra_logging=none"]
_EXTRA_OF_PLUGIN = {("hydra/launcher", "joblib"): "joblib", ("hydra/sweeper", "optuna"): "optuna"}
_HYDRA_SINGLETONS = [(GlobalHydra, "hydra"), (HydraConfig, "cfg"), (VersionBase, "version_base"), (JobRuntime, "conf")]
_MAX_MESSAGE_LENGTH = 400  # Hydra's messages can go on to list every option of a group


@dataclass
class App:
    """An app is an instance of Hydra, the name of its primary config, and the request that it was set up for.

    ``shipped_loader`` is Hydra's loader if it reads no config but those that ship with dptorch, and otherwise None.
    """

    hydra: Hydra
    name: str
    request: Request
    shipped_loader: Loader | None = None

    def arguments(self, request: Request, sweeping: bool = False) -> list[str]:
        """Return a request's overrides in Hydra's grammar. Raise an error if one needs a plugin that is missing."""
        for override in request.overrides:
            extra = _EXTRA_OF_PLUGIN.get((override.key, str(override.text)))
            if extra and override.text not in self.hydra.config_loader.get_group_options(override.key):
                raise InputError(f"{override} needs Hydra's plugin. Install dptorch with the extra [{extra}].")
        return _NO_LOGGING + [for_hydra(override, request, sweeping) for override in request.overrides]

    def compose(self, request: Request, sweeping: bool = False, number: int = 0) -> DictConfig:
        """Return the composed config with its ``hydra`` node, which ${hydra:...} reads from then on.

        ``number`` is the run's place in a sweep.
        """
        arguments = self.arguments(request, sweeping)
        node = None
        if self.shipped_loader is not None and not sweeping:
            node = self.shipped_loader.load_shipped(self.name, _NO_LOGGING, arguments[len(_NO_LOGGING) :])
        if node is None:
            node = self.hydra.compose_config(self.name, arguments, RunMode.MULTIRUN if sweeping else RunMode.RUN)
        with read_write(node.hydra), open_dict(node.hydra):
            node.hydra.job.num = number
            node.hydra.job.id = number
        OmegaConf.set_readonly(node.hydra, True)
        HydraConfig.instance().cfg = cast(HydraConf, node)  # set_config would copy the whole hydra node
        return node

    def grid(self, node: DictConfig) -> list[list[str]] | None:
        """Return the overrides of each run of a sweep, or None if the sweeper chooses them as it goes."""
        sweeper = node.hydra.sweeper
        if not sweeper._target_.endswith(".BasicSweeper"):
            return None
        from_files = [f"{key}={text}" for key, text in (sweeper.params or {}).items()]
        overrides = self._parse(from_files + task_overrides(node.hydra))
        batches = BasicSweeper.split_arguments(overrides, max_batch_size=None)
        return batches[0]

    def fixed_keys(self, node: DictConfig) -> list[str]:
        """Return the overridden keys that have the same value in every run of a sweep."""
        overrides = self._parse(task_overrides(node.hydra))
        return [override.get_key_element() for override in overrides if not override.is_sweep_override()]

    def multirun(self, request: Request, task: Callable[[DictConfig], float], extra_arguments: Sequence[str]) -> None:
        """Have Hydra's sweeper and launcher call ``task`` for each run. ``extra_arguments`` are passed unquoted."""
        arguments = [*self.arguments(request, sweeping=True), *extra_arguments]
        self.hydra.multirun(self.name, task, arguments, with_log_configuration=False)

    def show_info(self, topic: str) -> None:
        """Print Hydra's --info on a topic, and restore the root logger, which Hydra reconfigures to print it."""
        root = logging.getLogger()
        handlers = list(root.handlers)
        level = root.level
        try:
            self.hydra.show_info(topic, self.name, self.arguments(self.request))
        finally:
            root.handlers = handlers
            root.level = level

    def _parse(self, arguments: list[str]) -> list[Override]:
        return OverridesParser.create(self.hydra.config_loader).parse_overrides(arguments)


def task_overrides(hydra: DictConfig | HydraConf) -> list[str]:
    """Return a job's overrides as they were typed, with no interpolation resolved."""
    return cast(list[str], OmegaConf.to_container(hydra.overrides.task))


@contextmanager
def hydra_app(request: Request, stored: Tree | None = None) -> Iterator[App]:
    """Set Hydra up for a request. ``stored`` is a run's whole config, which then takes the place of the groups."""
    if stored is None:
        name = "dptorch_primary"
        tree = primary_config(request)
    else:
        name = "dptorch_stored"
        tree = {"defaults": [SCHEMA, "_self_"], **stored}
    first_folder, *other_folders = request.folders
    with (
        _as_input_errors(),
        _isolated_hydra_state(),
        initialize_config_dir(str(first_folder), "dptorch", version_base="1.3"),
    ):
        node = OmegaConf.create(tree)
        search_path = [f"file://{folder}" for folder in other_folders]
        search_path.extend(OmegaConf.select(node, "hydra.searchpath") or [])
        OmegaConf.update(node, "hydra.searchpath", search_path)
        store = ConfigStore.instance()
        if store.get_type(f"{SCHEMA}.yaml") == ObjectType.NOT_FOUND:  # storing it rebuilds every key
            store.store(SCHEMA, schema())
        store.store(name, node)
        OmegaConf.register_new_resolver("now", partial(_start_time, request), replace=True)
        hydra = GlobalHydra.instance().hydra
        assert hydra is not None
        loader = hydra.config_loader = Loader(hydra.config_loader.get_search_path())
        is_shipped = stored is None and not (request.config_name or request.config_path or request.config_dir)
        yield App(hydra, name, request, loader if is_shipped else None)


def _start_time(request: Request, pattern: str) -> str:
    """Resolve ${now:pattern} to the time at which the command started, however often its config is composed."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        raise InputError("under torchrun, ${now:...} would differ between ranks and restarts, so leave it out")
    return request.started.strftime(pattern)


@contextmanager
def _isolated_hydra_state() -> Iterator[None]:
    """Clear Hydra's global state, and restore it afterwards, since the caller may be a Hydra app too."""
    saved = [getattr(singleton.instance(), field) for singleton, field in _HYDRA_SINGLETONS]  # type: ignore[attr-defined]
    GlobalHydra.instance().hydra = None
    JobRuntime.instance().conf = OmegaConf.create({"name": "dptorch"})
    try:
        yield
    finally:
        for (singleton, field), value in zip(_HYDRA_SINGLETONS, saved, strict=True):
            setattr(singleton.instance(), field, value)  # type: ignore[attr-defined]
        setup_globals()  # puts Hydra's own ${now:...} back


@contextmanager
def _as_input_errors() -> Iterator[None]:
    """Turn the errors of Hydra, OmegaConf and YAML into an ``InputError`` of one line."""
    try:
        yield
    except MissingMandatoryValue as error:
        raise InputError(f"{error.full_key} is ???, which asks for a value. Give it one.") from error
    except OmegaConfBaseException as error:
        raise InputError(f"Cannot work out {error.full_key or 'the config'}: {_short_message(error)}.") from error
    except (HydraException, YAMLError) as error:
        message = _short_message(error)
        if isinstance(error.__cause__, OmegaConfBaseException):
            message += f": {_short_message(error.__cause__)}"
        raise InputError(f"The config is not valid: {message}.") from error


def _short_message(error: BaseException) -> str:
    """Return an error's message on one line, without the context that Hydra and OmegaConf put around it."""
    text = str(error).partition("full_key:")[0]
    text = text.partition("Config search path")[0]
    text = text.rpartition("while resolving interpolation: ")[2]
    one_line = " ".join(text.split())
    return one_line[:_MAX_MESSAGE_LENGTH].rstrip(".")
