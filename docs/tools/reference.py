"""The API reference, from the docstrings. It fails on a public name or an argument that none of them explains."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from importlib import import_module
from typing import Any

import dptorch

INTRODUCTION = """\
# API reference

Everything that `import dptorch` exports. `make docs` writes this page from the docstrings. A tensor that agents hold
has one row for each local agent and trial, and *size* is the number of a model's parameters.
"""
SECTIONS = {
    "Training": ("api", "cli", "estimators", "data.schema"),
    "Networks": ("comm",),
    "Data and objectives": ("problems", "data"),
    "Optimizers": ("optim", "autotune", "_utils", "checks"),
    "Privacy": ("privacy", "optim.private", "attacks"),
    "Errors": ("errors",),
}
VALUES = {"ATTACKS": "attacks.reconstruct"}  # a value has no docstring, so its module's describes it
SHOWS_ITS_BASES = ("Network", "AgentOptimizer", "LinearObjective", "Result")
_ARGS = re.compile(r"^Args:\n((?:    .*\n?)+)", re.M)


class Undocumented(Exception):
    pass


def _own_text(item: Any) -> str:
    return inspect.cleandoc((vars(item).get("__doc__") if inspect.isclass(item) else item.__doc__) or "")


def _explained(item: Any) -> dict[str, str]:
    """A class also has what its bases explain."""
    found: dict[str, str] = {}
    for source in reversed(item.__mro__) if inspect.isclass(item) else [item]:
        section = _ARGS.search(_own_text(source)) if source.__module__.startswith("dptorch") else None
        entries = re.findall(r"^    (\w+): (.*(?:\n     .*)*)", section[1], re.M) if section else []
        found |= {name: " ".join(text.split()) for name, text in entries}
    return found


def _arguments(item: Any) -> list[inspect.Parameter]:
    if inspect.isclass(item) and not inspect.isfunction(item.__init__):
        return []
    return [p for p in inspect.signature(item).parameters.values() if p.name not in ("self", "cls")]


def _signature(name: str, item: Any) -> str:
    bare = [argument.replace(annotation=inspect.Parameter.empty) for argument in _arguments(item)]
    return name + str(inspect.Signature(bare))


def _markdown(text: str) -> str:
    """Indented lines are equations, and stay as they are."""
    blocks = []
    for block in _ARGS.sub("", text).strip().split("\n\n"):
        if block.startswith(">>>"):
            blocks.append(f"```pycon\n{block}\n```")
        elif block.startswith("    "):
            blocks.append(f"```text\n{textwrap.dedent(block).replace('``', '')}\n```")
        elif block.strip():
            blocks.append(_inline(block))
    return "\n\n".join(blocks)


def _inline(text: str) -> str:
    parts = " ".join(text.split()).split("``")
    return "`".join(part if k % 2 else re.sub(r"([*_|\[<])", r"\\\1", part) for k, part in enumerate(parts))


def _methods(kind: type) -> Iterator[str]:
    bases = [base for base in kind.__mro__[1:] if base.__module__.startswith("dptorch")]
    exported = [base for base in bases if base.__name__ in dptorch.__all__]
    members = {
        n: v for base in [*bases[::-1] * (kind.__name__ in SHOWS_ITS_BASES), kind] for n, v in vars(base).items()
    }
    for name, member in sorted(members.items()):
        is_call = inspect.isfunction(member) or isinstance(member, classmethod)
        is_new = not name.startswith("_") and not any(hasattr(base, name) for base in exported)
        if is_new and (is_call or isinstance(member, property)) and member.__doc__:
            heading = _signature(name, getattr(kind, name)) if is_call else name
            is_torchs = is_call and member.__module__.startswith("torch.")
            yield f"- `{heading}`: {'As in torch.' if is_torchs else _inline(member.__doc__.split('>>>')[0])}"


def _entry(name: str) -> str:
    item = getattr(dptorch, name)
    if name in VALUES:
        text = import_module(f"dptorch.{VALUES[name]}").__doc__
        return f"### {name}\n\nA dictionary with the keys {', '.join(f'`{key}`' for key in item)}.\n\n{_markdown(text)}"
    text, explained, arguments = _own_text(item), _explained(item), _arguments(item)
    if not text or text.startswith(f"{name}("):  # the latter is what a dataclass makes up
        raise Undocumented(f"{name} has no docstring.")
    if missing := [argument.name for argument in arguments if argument.name not in explained]:
        raise Undocumented(f"The Args of {name} do not explain {', '.join(missing)}.")
    rows = [f"| `{argument.name}` | {_inline(explained[argument.name])} |" for argument in arguments]
    parts = [f"### {name}", f"`{_signature(name, item)}`", _markdown(text)]
    parts += ["\n".join(["| Argument | Meaning |", "|---|---|", *rows])] if rows else []
    parts += ["\n".join(_methods(item))] if inspect.isclass(item) else []
    return "\n\n".join(filter(None, parts))


def _section_of(name: str) -> str:
    module = VALUES.get(name) or getattr(dptorch, name).__module__.removeprefix("dptorch.")
    return max(
        (len(start), title) for title, starts in SECTIONS.items() for start in starts if module.startswith(start)
    )[1]


def reference() -> str:
    parts = [INTRODUCTION.strip()]
    for title in SECTIONS:
        parts += [
            f"## {title}",
            *(_entry(n) for n in sorted(dptorch.__all__, key=str.lower) if _section_of(n) == title),
        ]
    return "\n\n".join(parts) + "\n"
