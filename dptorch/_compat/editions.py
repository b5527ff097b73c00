"""Stored runs of earlier editions: the rules by which they read their input, and their checkpoints' fingerprints."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from dptorch.config.algorithms import algorithm_class
from dptorch.config.keys import Config
from dptorch.optim.base.keys import inherited_defaults
from dptorch.tasks.resumed_run import InputRules

if TYPE_CHECKING:
    from dptorch.data.tables import ReadingRules

_FIRST_EDITION = 1  # its checkpoints name no edition


class SecondEditionRules(InputRules):
    """The rules of dptorch 2d074af."""

    edition = 2
    centres_far_columns = False
    has_adaptive_defaults = False
    bounds_a_private_schema = False
    checks_private_modules = False

    def for_tables(self) -> "ReadingRules":
        from dptorch._compat.readers import SecondReleaseRules

        return SecondReleaseRules()


class FirstEditionRules(SecondEditionRules):
    """The rules of dptorch bfb0664, which had no TLS, and read a user's data once and unseeded."""

    edition = _FIRST_EDITION
    reads_data_sets_lazily = False
    seeds_own_data = False
    infers_classes_for_probabilities = False
    can_have_had_tls = False

    def for_tables(self) -> "ReadingRules":
        from dptorch._compat.readers import FirstReleaseRules

        return FirstReleaseRules()


def rules_of_a_stored_run(fingerprint: dict[str, Any]) -> InputRules:
    """Return the rules of the edition that wrote this fingerprint."""
    earlier = {rules.edition: rules for rules in (FirstEditionRules, SecondEditionRules)}
    return earlier.get(fingerprint.get("edition", _FIRST_EDITION), InputRules)()


def migrated_fingerprint(fingerprint: dict[str, Any], rounds: int) -> dict[str, Any]:
    """Return a stored fingerprint as today's version would have written it, for a run that now takes ``rounds``."""
    migrated = {"edition": _FIRST_EDITION} | fingerprint
    migrated.pop("tuned", None)  # it was always empty
    migrated["rounds"] = migrated["rounds"] or rounds  # dp_pgd chose them, from settings that are compared too
    return migrated


def without_newer_key_defaults(config: Config, fingerprint: dict[str, Any]) -> Config:
    """Return the settings of a resumed run, with the keys of a user's algorithm unset where they were at its beginning.

    Up to dptorch 2d074af, a user's subclass inherited the keys of a shipped algorithm without their defaults.
    """
    settings = dict(config.algorithm.settings)
    for name, default in inherited_defaults(algorithm_class(config)).items():
        if settings.get(name) == default and fingerprint and fingerprint.get(f"algorithm.{name}") is None:
            settings[name] = None
    return replace(config, algorithm=replace(config.algorithm, settings=settings))
