"""From what a user typed to Hydra's grammar, in which names and paths would need quotes."""

import csv
import json
import re
from difflib import get_close_matches

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override as Parsed
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from dptorch.cli.hydra.overrides import Override, Request
from dptorch.config.groups import GROUPS
from dptorch.config.keys import KEYS
from dptorch.errors import InputError

_SWEEP = re.compile(r"(glob|range|choice|interval|tag|sort|shuffle)\(.*\)")
_INTERPOLATION = re.compile(r"\$\{[^}]*\}")


def for_hydra(override: Override, request: Request, sweeping: bool) -> str:
    key, text = override.key, override.text
    if key.startswith("hydra/") or (request.is_group(key) and key not in GROUPS):
        return str(override)
    if key == "experiment" and (override.prefix == "~" or text == "null"):
        return "~experiment"
    if key in GROUPS:
        return f"{key}={_choice(override, request, sweeping)}"
    if text is None:
        return _removal(key)
    keeps_prefix = override.prefix == "~" or key.startswith("hydra.")  # our own keys all exist, or may be added
    return (
        f"{override.prefix if keeps_prefix else ''}{key}={text if override.is_quoted else _value(key, text, sweeping)}"
    )


def _removal(key: str) -> str:
    """A key that must have a value goes back to its default."""
    if key in KEYS:
        return f"{key}={json.dumps(KEYS[key].default)}"
    return f"{key}=null" if re.fullmatch(r"algorithm\.\w+", key) else f"~{key}"


def _choice(override: Override, request: Request, sweeping: bool) -> str:
    group, text = override.key, "null" if override.prefix == "~" else _unquoted(override.text or "")
    if _SWEEP.fullmatch(text) or (sweeping and "," in text):
        _is_sweep(group, text, sweeping)
    for choice in [] if _SWEEP.fullmatch(text) else text.split(",") if sweeping else [text]:
        if choice.strip() not in (known := request.options(group)):
            raise InputError(
                f"Unknown {group} {choice!r}. {_hint(group, choice, known)}Choose from: {', '.join(known)}."
            )
    return text


def _hint(group: str, choice: str, known: list[str]) -> str:
    if "." in choice and group in ("data", "topology"):
        return f"For a file, write {group}.path={choice}. "
    if "," in choice:
        return "Add --multirun to sweep. "
    close = get_close_matches(choice, known, 1)
    return f"Did you mean {close[0]}? " if close else ""


def _value(key: str, text: str, sweeping: bool) -> str:
    kind = KEYS[key].type if key in KEYS else str if key in ("hydra.run.dir", "hydra.sweep.dir") else None
    if text == "null" or _INTERPOLATION.fullmatch(text) and _parsed(text):
        return text
    if kind in (str, str | None):
        return _text(key, text, sweeping)
    if kind in (list[str], list[float], list[int]):
        return text if sweeping and _is_sweep(key, text, sweeping) else _list(text)
    return text if _is_sweep(key, text, sweeping) or _parsed(text) else _quoted(text)


def _text(key: str, text: str, sweeping: bool) -> str:
    """Text stays as typed, so 007 is not 7."""
    if sweeping and _SWEEP.fullmatch(text) and _is_sweep(key, text, sweeping):
        return text
    if not sweeping or text != _unquoted(text) or ("[" in text and not _parsed(text)):
        parsed = _parsed(text) if sweeping else None
        return text if parsed and parsed.is_sweep_override() else _quoted(_unquoted(text))
    parts = re.split(r",(?![^{]*\})", text)  # not at a comma inside ${...}
    return ",".join(part if part == "null" else _quoted(_unquoted(part)) for part in parts)


def _list(text: str) -> str:
    inner = _unquoted(text).strip()
    inner = inner[1:-1] if inner.startswith("[") and inner.endswith("]") else inner
    quote = "'" if inner.count("'") > 1 else '"'
    items = next(csv.reader([inner], skipinitialspace=True, quotechar=quote), [])
    return f"[{','.join(_quoted(item.strip()) for item in items)}]"


def _is_sweep(key: str, text: str, allowed: bool) -> bool:
    parsed = _parsed(text)
    if parsed is None and _SWEEP.fullmatch(text):
        raise InputError(
            f"{key}={text} is not a valid sweep. Write it as range(1,5), choice(a,b), glob(*) or interval(0,1)."
        )
    if parsed is not None and parsed.is_sweep_override() and not allowed:
        raise InputError(f"{key}={text} gives several values. Add --multirun to sweep over them, or give one.")
    return parsed is not None and parsed.is_sweep_override()


def _parsed(text: str) -> Parsed | None:
    try:
        return OverridesParser.create().parse_override(f"key={text}")
    except HydraException:
        return None


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text
