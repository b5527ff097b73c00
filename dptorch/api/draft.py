"""The settings of a call, while they are being collected."""

from dataclasses import dataclass, field
from typing import Any

from dptorch.config.groups import Tree, named_choice
from dptorch.errors import InputError


@dataclass
class Draft:
    """A tree of keys as a config file would hold it, and the objects that ride along with it.

    Attributes:
        tree: The values so far, by section.
        given: The dotted keys that the user's keywords have set.
        objects: The fields of ``Objects``.
    """

    tree: Tree = field(default_factory=dict)
    given: list[str] = field(default_factory=list)
    objects: dict[str, Any] = field(default_factory=dict)

    def choose(self, group: str, name: str) -> None:
        """Take the values of a named choice, as ``group=name`` does on the command line. Given keys stay."""
        for section, values in named_choice(group, name).items():
            entries = (
                {f"{section}.{k}": v for k, v in values.items()} if isinstance(values, dict) else {section: values}
            )
            for key, value in entries.items():
                if key not in self.given:
                    self.set(key, value)

    def set(self, key: str, value: object) -> None:
        """Set a dotted key that follows from the user's input."""
        *sections, name = key.split(".")
        node = self.tree
        for section in sections:
            node = node.setdefault(section, {})
        node[name] = value

    def give(self, key: str, value: object) -> None:
        """Set a dotted key that the user has asked for, which no second keyword may set again."""
        if key in self.given:
            raise InputError(f"Two keywords both set {key}. Give one of them.")
        self.given.append(key)
        self.set(key, value)
