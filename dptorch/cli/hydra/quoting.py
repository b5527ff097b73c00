"""This module translates what a user typed into Hydra's grammar, in which names and paths would need quotes."""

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

_SWEEP_FUNCTION = re.compile(r"(glob|range|choice|interval|tag|sort|shuffle)\(.*\)")
_INTERPOLATION = re.compile(r"\$\{[^}]*\}")
_COMMA_OUTSIDE_INTERPOLATION = re.compile(r",(?![^{]*\})")
_HYDRA_FOLDER_KEYS = ("hydra.run.dir", "hydra.sweep.dir")


def for_hydra(override: Override, request: Request, sweeping: bool) -> str:
    """Return an override in Hydra's grammar. It may give several values only if ``sweeping``."""
    key = override.key
    is_users_group = request.is_group(key) and key not in GROUPS
    if key.startswith("hydra/") or is_users_group:
        return str(override)
    if key == "experiment" and (override.prefix == "~" or override.text == "null"):
        return "~experiment"
    if key in GROUPS:
        return f"{key}={_group_choice(override, request, sweeping)}"
    if override.text is None:
        return _removal(key)

    value = override.text if override.is_quoted else _value(key, override.text, sweeping)
    if override.prefix == "~" or key.startswith("hydra."):
        return f"{override.prefix}{key}={value}"
    return f"{key}={value}"  # dptorch's own keys all exist or may be added, so they need no plus sign


def _removal(key: str) -> str:
    """Return the override that ~KEY stands for. A key that must have a value goes back to its default."""
    if key in KEYS:
        return f"{key}={json.dumps(KEYS[key].default)}"
    if re.fullmatch(r"algorithm\.\w+", key):
        return f"{key}=null"
    return f"~{key}"


def _group_choice(override: Override, request: Request, sweeping: bool) -> str:
    """Return what an override chooses from a config group, or raise an error if the group has no such choice."""
    group = override.key
    text = "null" if override.prefix == "~" else _unquoted(override.text or "")
    if _SWEEP_FUNCTION.fullmatch(text):
        _check_sweep(group, text, sweeping)
        return text

    choices = [text]
    if sweeping and "," in text:
        _check_sweep(group, text, sweeping)
        choices = text.split(",")
    known = request.options(group)
    for choice in choices:
        if choice.strip() not in known:
            hint = _hint(group, choice, known)
            raise InputError(f"Unknown {group} {choice!r}. {hint}Choose from: {', '.join(known)}.")
    return text


def _hint(group: str, choice: str, known: list[str]) -> str:
    """Return a sentence on what the user may have meant by an unknown choice, or an empty string."""
    if "." in choice and group in ("data", "topology"):
        return f"For a file, write {group}.path={choice}. "
    if "," in choice:
        return "Add --multirun to sweep. "
    matches = get_close_matches(choice, known, n=1)
    return f"Did you mean {matches[0]}? " if matches else ""


def _value(key: str, text: str, sweeping: bool) -> str:
    """Return a value in Hydra's grammar, quoted as the type of its key requires."""
    if text == "null":
        return text
    if _INTERPOLATION.fullmatch(text) and _parse(text):
        return text

    value_type = KEYS[key].type if key in KEYS else None
    if value_type in (str, str | None) or key in _HYDRA_FOLDER_KEYS:
        return _string_value(key, text, sweeping)
    if value_type in (list[str], list[float], list[int]):
        if sweeping and _check_sweep(key, text, sweeping):
            return text
        return _list_value(text)
    if _check_sweep(key, text, sweeping) or _parse(text):
        return text
    return _quoted(text)


def _string_value(key: str, text: str, sweeping: bool) -> str:
    """Return a string, or a sweep over strings, quoted so that it stays as typed: 007 does not become 7."""
    if not sweeping:
        return _requoted(text)
    if _SWEEP_FUNCTION.fullmatch(text) and _check_sweep(key, text, sweeping):
        return text

    has_outer_quotes = text != _unquoted(text)
    has_literal_bracket = "[" in text and not _parse(text)
    if has_outer_quotes or has_literal_bracket:  # its commas may be part of one value, so Hydra's parser decides
        parsed = _parse(text)
        if parsed and parsed.is_sweep_override():
            return text
        return _requoted(text)
    values = _COMMA_OUTSIDE_INTERPOLATION.split(text)
    return ",".join(value if value == "null" else _requoted(value) for value in values)


def _list_value(text: str) -> str:
    """Return a list with every item quoted. The user may leave out the brackets, and use either kind of quote."""
    inner = _unquoted(text).strip()
    if inner.startswith("[") and inner.endswith("]"):
        inner = inner[1:-1]
    quote = "'" if inner.count("'") > 1 else '"'  # a lone ' is an apostrophe
    items = next(csv.reader([inner], skipinitialspace=True, quotechar=quote), [])
    quoted_items = ",".join(_quoted(item.strip()) for item in items)
    return f"[{quoted_items}]"


def _check_sweep(key: str, text: str, allowed: bool) -> bool:
    """Return whether a value is a sweep. Raise an error if it is a malformed one, or one that is not ``allowed``."""
    parsed = _parse(text)
    if parsed is None:
        if _SWEEP_FUNCTION.fullmatch(text):
            raise InputError(
                f"{key}={text} is not a valid sweep. Write it as range(1,5), choice(a,b), glob(*) or interval(0,1)."
            )
        return False
    is_sweep = parsed.is_sweep_override()
    if is_sweep and not allowed:
        raise InputError(f"{key}={text} gives several values. Add --multirun to sweep over them, or give one.")
    return is_sweep


def _parse(text: str) -> Parsed | None:
    """Return a value as Hydra parses it, or None if it is outside Hydra's grammar."""
    try:
        return OverridesParser.create().parse_override(f"key={text}")
    except HydraException:
        return None


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def _unquoted(text: str) -> str:
    """Return a text without the pair of quotes around it, if it has one."""
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        return text[1:-1]
    return text


def _requoted(text: str) -> str:
    """Return a text in Hydra's quotes, whether or not the user quoted it."""
    return _quoted(_unquoted(text))
