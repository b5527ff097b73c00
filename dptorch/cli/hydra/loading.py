"""This module spares Hydra the work that it would repeat each time it composes.

A comparison or a sweep composes several times for each of its runs. Nearly all of that time goes to reading and merging
the same files, and little to the values that differ.
"""

import copy
import os
import pickle

from hydra._internal.config_loader_impl import ConfigLoaderImpl, get_overrides_dirname
from hydra._internal.config_repository import ConfigRepository
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.plugins.config_source import ConfigResult
from hydra.types import RunMode
from omegaconf import DictConfig

from dptorch.config.groups import GROUPS, choices_of

# Both hold pickles, which never leave this process. Loading one is several times faster than a deep copy.
_hydras_own_configs: dict[str, bytes] = {}
_merged_groups: dict[tuple[str, ...], bytes] = {}


class Repository(ConfigRepository):
    """A repository that reads each of Hydra's own files once, and is cheap to copy."""

    def __deepcopy__(self, memo: dict[int, object]) -> "Repository":
        """Share the sources. Hydra copies a repository only to replace their list, and would copy its whole store."""
        return copy.copy(self)

    def load_config(self, config_path: str) -> ConfigResult | None:
        source = next((source for source in self.sources if source.is_config(config_path)), None)
        if source is None or source.provider != "hydra":
            return super().load_config(config_path)
        if config_path not in _hydras_own_configs:
            _hydras_own_configs[config_path] = pickle.dumps(super().load_config(config_path))
        return pickle.loads(_hydras_own_configs[config_path])


class Loader(ConfigLoaderImpl):
    """Hydra's loader, which can also compose from groups that it has merged before."""

    def __init__(self, config_search_path: ConfigSearchPath) -> None:
        super().__init__(config_search_path)
        self.repository = Repository(config_search_path)

    def load_shipped(self, name: str, settings: list[str], arguments: list[str]) -> DictConfig | None:
        """Return what Hydra composes for one run from the shipped files, which must be all that it searches.

        ``settings`` are overrides of Hydra's own groups, and ``arguments`` are the user's. Return None if one of those
        is neither a plain value nor a shipped choice.
        """
        overrides = OverridesParser.create().parse_overrides(arguments)
        if any(override.is_sweep_override() or override.key_or_group.startswith("hydra") for override in overrides):
            return None
        choices = [override for override in overrides if self.repository.group_exists(override.key_or_group)]
        if not all(map(_is_shipped_choice, choices)):
            return None

        key = (*settings, *(str(choice.input_line) for choice in choices))
        if key in _merged_groups:
            node = pickle.loads(_merged_groups[key])
        else:
            node = self.load_configuration(name, list(key), RunMode.RUN)
            _merged_groups[key] = pickle.dumps(node)

        # Hydra ends its own composition with the same steps.
        self._apply_overrides_to_config([override for override in overrides if override not in choices], node)
        node.hydra.overrides.task = arguments
        node.hydra.runtime.cwd = os.getcwd()
        naming = node.hydra.job.config.override_dirname
        node.hydra.job.override_dirname = get_overrides_dirname(
            overrides, exclude_keys=naming.exclude_keys, item_sep=naming.item_sep, kv_sep=naming.kv_sep
        )
        return node


def _is_shipped_choice(override: Override) -> bool:
    group = override.key_or_group
    return group in GROUPS and override.package is None and override.value() in choices_of(group)
