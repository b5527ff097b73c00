"""These classes hold what a user typed.

The keys are checked here, before anything heavy is imported. Hydra reads the values later.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path

from dptorch.config.groups import GROUPS, conf_folder
from dptorch.config.keys import KEYS
from dptorch.config.validation import unknown_key
from dptorch.errors import InputError

# The keys under these prefixes depend on the chosen classes, or are Hydra's, so they are checked later.
_OPEN_PREFIXES = ("algorithm.", "problem.args.", "data.args.", "faults.args.", "compression.args.", "hydra.", "hydra/")


@dataclass(frozen=True)
class Override:
    """An override is one argument of the form [LABEL:][+|++|~]KEY[=TEXT].

    Attributes:
        key: The dotted key, or the name of a config group.
        text: The value as it was typed, or None if there is no equals sign.
        prefix: Hydra's mark for adding a key (+), adding or overriding it (++), or removing it (~).
        label: The one of several compared algorithms to which the override is limited, if any.
        is_quoted: Whether ``text`` is in Hydra's grammar already.
    """

    key: str
    text: str | None
    prefix: str = ""
    label: str = ""
    is_quoted: bool = False

    @classmethod
    def parse(cls, argument: str) -> "Override":
        """Return the override that an argument spells. The prefix may stand before the label or after it."""
        name, equals, text = argument.partition("=")
        label, _, key = name.rpartition(":")
        prefix = "".join(character for character in name if character in "+~")
        lacks_value = not equals and prefix != "~"
        if argument.startswith("-") or prefix not in ("", "+", "++", "~") or lacks_value:
            raise InputError(
                f"Cannot read {argument!r}. Arguments are KEY=VALUE, with no spaces outside quotes. See dptorch --help."
            )
        return cls(key=key.lstrip("+~"), text=text if equals else None, prefix=prefix, label=label.lstrip("+~"))

    def __str__(self) -> str:
        if self.text is None:
            return f"{self.prefix}{self.key}"
        return f"{self.prefix}{self.key}={self.text}"


@dataclass(frozen=True)
class Request:
    """A request holds the overrides of one command, and Hydra's flags that say where its config files are.

    ``started`` is the time that ${now:...} reads, and ``command`` is the command that will take the settings.
    """

    overrides: tuple[Override, ...] = ()
    config_dir: str | None = None
    config_path: str | None = None
    config_name: str | None = None
    started: datetime = field(default_factory=datetime.now)
    command: str = "run"

    @property
    def keys(self) -> list[str]:
        """Return the key of each override."""
        return [override.key for override in self.overrides]

    @property
    def folders(self) -> list[Path]:
        """Return the folders in which config files are looked for, in order."""
        folders = (self.config_path, str(conf_folder()), self.config_dir)
        return [Path(folder).expanduser().resolve() for folder in folders if folder]

    def text(self, key: str) -> str | None:
        """Return the value that was typed for a key, or None if there is none."""
        for override in self.overrides:
            if override.key == key:
                return override.text
        return None

    def plus(self, *arguments: str | Override) -> "Request":
        """Return a copy with more overrides. Of several for the same label and key, the last counts."""
        latest = {}
        for argument in (*self.overrides, *arguments):
            override = Override.parse(argument) if isinstance(argument, str) else argument
            latest[override.label, override.key] = override
        return self.only(latest.values())

    def only(self, overrides: Iterable[Override]) -> "Request":
        """Return a copy with these overrides in place of its own."""
        return replace(self, overrides=tuple(overrides))

    def checked(self) -> "Request":
        """Return this request, or raise an error if it names a folder or a key that does not exist."""
        for flag, folder in (("--config-dir", self.config_dir), ("--config-path", self.config_path)):
            if folder and not Path(folder).expanduser().is_dir():
                raise InputError(f"There is no folder {folder}. Check {flag}.")
        for key in self.keys:
            if not (key in KEYS or key.startswith(_OPEN_PREFIXES) or self.is_group(key)):
                raise InputError(unknown_key(key))
        return self

    def for_one_algorithm(self) -> "Request":
        """Return this request, or raise an error if an override has a label."""
        for override in self.overrides:
            if override.label:
                raise InputError(
                    f"{override.label}:{override.key} names one of several algorithms, which only compare has."
                )
        return self

    def is_group(self, key: str) -> bool:
        """Return whether a key names a config group: one of dptorch's, or a user's folder of YAML files."""
        if key in GROUPS:
            return True
        if not key.isidentifier():
            return False
        return any(any((folder / key).glob("*.yaml")) for folder in self.folders)

    def options(self, group: str) -> list[str]:
        """Return the sorted choices of a config group, from all folders."""
        choices = set()
        for folder in self.folders:
            group_folder = folder / group
            for file in group_folder.rglob("*.yaml"):
                choices.add(file.relative_to(group_folder).with_suffix("").as_posix())
        return sorted(choices)
