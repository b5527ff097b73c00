"""What a user typed. Keys are checked here, before anything heavy is imported; Hydra reads the values."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path

from dptorch.config.groups import GROUPS, conf_folder
from dptorch.config.keys import KEYS
from dptorch.config.validation import unknown_key
from dptorch.errors import InputError

_OPEN = (
    "algorithm.",
    "problem.args.",
    "data.args.",
    "faults.args.",
    "compression.args.",
    "hydra.",
    "hydra/",
)  # their keys are checked later


@dataclass(frozen=True)
class Override:
    """One argument: [LABEL:][+|++|~]KEY[=TEXT]. A label limits it to one of the compared algorithms."""

    key: str
    text: str | None
    prefix: str = ""
    label: str = ""
    is_quoted: bool = False  # it is in Hydra's grammar already

    @classmethod
    def parse(cls, argument: str) -> "Override":
        name, equals, text = argument.partition("=")
        label, _, key = name.rpartition(":")
        prefix = "".join(mark for mark in name if mark in "+~")
        if argument.startswith("-") or prefix not in ("", "+", "++", "~") or not (equals or prefix == "~"):
            raise InputError(
                f"Cannot read {argument!r}. Arguments are KEY=VALUE, with no spaces outside quotes. See dptorch --help."
            )
        return cls(key.lstrip("+~"), text if equals else None, prefix, label.lstrip("+~"))

    def __str__(self) -> str:
        return self.prefix + self.key + ("" if self.text is None else f"={self.text}")


@dataclass(frozen=True)
class Request:
    """The overrides of one command, and where its config files are. ``started`` is what ${now:...} reads."""

    overrides: tuple[Override, ...] = ()
    config_dir: str | None = None
    config_path: str | None = None
    config_name: str | None = None
    started: datetime = field(default_factory=datetime.now)

    @property
    def keys(self) -> list[str]:
        return [override.key for override in self.overrides]

    @property
    def folders(self) -> list[Path]:
        """Where config files are looked for, in order."""
        named = (self.config_path, str(conf_folder()), self.config_dir)
        return [Path(folder).expanduser().resolve() for folder in named if folder]

    def text(self, key: str) -> str | None:
        return next((override.text for override in self.overrides if override.key == key), None)

    def plus(self, *arguments: str | Override) -> "Request":
        """With these too. The last override of a key counts."""
        added = (Override.parse(a) if isinstance(a, str) else a for a in arguments)
        return self.only({(o.label, o.key): o for o in (*self.overrides, *added)}.values())

    def only(self, overrides: Iterable[Override]) -> "Request":
        return replace(self, overrides=tuple(overrides))

    def checked(self) -> "Request":
        for option, folder in (("--config-dir", self.config_dir), ("--config-path", self.config_path)):
            if folder and not Path(folder).expanduser().is_dir():
                raise InputError(f"There is no folder {folder}. Check {option}.")
        for key in self.keys:
            if not (key in KEYS or key.startswith(_OPEN) or self.is_group(key)):
                raise InputError(unknown_key(key))
        return self

    def for_one_algorithm(self) -> "Request":
        if labelled := [f"{o.label}:{o.key}" for o in self.overrides if o.label]:
            raise InputError(f"{labelled[0]} names one of several algorithms, which only compare has.")
        return self

    def is_group(self, key: str) -> bool:
        return key in GROUPS or any(any((folder / key).glob("*.yaml")) for folder in self.folders if key.isidentifier())

    def options(self, group: str) -> list[str]:
        found = ((file, folder / group) for folder in self.folders for file in (folder / group).rglob("*.yaml"))
        return sorted({file.relative_to(home).with_suffix("").as_posix() for file, home in found})
