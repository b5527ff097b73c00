"""A comparison: several algorithms on the same data, graph and budget, perhaps at several values of one key."""

import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from dptorch._utils.plotting import save_figure
from dptorch.config.algorithms import algorithm_class
from dptorch.config.keys import BUDGETS, Config, flat
from dptorch.errors import InputError
from dptorch.optim.base.defaults import USUAL_ROUNDS
from dptorch.tasks.world import World
from dptorch.training.reports.comparison import draw_comparison
from dptorch.training.reports.record import RunRecord
from dptorch.training.reports.reporter import Reporter
from dptorch.training.run_folder import claimed_folder
from dptorch.training.series import Outcome, Series, finished, spent_together

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TOP = ""
"""The folder of the runs at the value that the key has anyway, which is the comparison's own."""


@dataclass(frozen=True)
class Axis:
    """The key that a comparison varies.

    Attributes:
        key: The dotted key, or None if only the algorithm varies.
        folders: Each value as text, with the folder of its runs.
    """

    key: str | None
    folders: dict[str, str]

    @classmethod
    def none(cls) -> "Axis":
        return cls(None, {"": TOP})

    @classmethod
    def of_budgets(cls, base: Config, budgets: Sequence[float]) -> "Axis":
        """Vary ε: that of the whole run, or the papers' ε for one round if ``base`` has that kind of budget."""
        key = "privacy.round_epsilon" if base.privacy.round_epsilon else "privacy.epsilon"
        return cls(key, {repr(epsilon): f"epsilon_{epsilon:g}" for epsilon in budgets})

    @classmethod
    def of_values(cls, base: Config, key: str, values: Sequence[str]) -> "Axis":
        """Vary any key. If ``base`` sets it too, that value comes first."""
        if not values or not all(re.fullmatch(r"\w[\w.+-]*", value) for value in values):
            raise InputError(f"against={key} needs numbers or names to try, as in values=[0,0.1,0.2].")
        folders = {value: f"{key.rpartition('.')[2]}_{value}" for value in values}
        own = flat(base).get(key)
        if isinstance(own, int | float) and own != flat(Config()).get(key):
            others = {value: folder for value, folder in folders.items() if number_or_name(value) != own}
            folders = {f"{own:g}": TOP} | others
        return cls(key, folders)

    @property
    def main_value(self) -> str:
        """The value whose curves are drawn: the key's own, or else the last."""
        own = [value for value, folder in self.folders.items() if folder == TOP]
        return own[0] if own else list(self.folders)[-1]


def number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def run_name(folder: str, label: str) -> str:
    """Return a run's name in a comparison, which is also its folder's path."""
    return label if folder == TOP else f"{folder}/{label}"


def takes_correlated_noise(config: Config) -> bool:
    """Return whether the algorithm can cancel noise. In a comparison, one that cannot gets independent noise."""
    kind = algorithm_class(config)
    releases = kind.traits.count_releases(config.algorithm.settings)
    if config.algorithm.settings.get("local_epochs"):
        return False
    return kind.can_cancel(releases) and kind.traits.budget != "claimed"


def on_equal_terms(config: Config) -> Config:
    """Return a run's settings for a comparison: the same rounds for all, and no budget for a non-private reference."""
    has_a_length = config.rounds or config.epochs or config.max_rounds
    if not has_a_length and config.problem.family != "charging":
        config = replace(config, rounds=USUAL_ROUNDS)
    if algorithm_class(config).traits.budget != "refused":
        return config
    data = replace(config.data, schema=None) if config.learns_its_schema else config.data
    privacy = replace(config.privacy, epsilon=None, round_epsilon=None, noise_multiplier=None)
    return replace(config, data=data, privacy=privacy)


@dataclass(frozen=True)
class ComparisonPlan:
    """The runs of a comparison.

    Attributes:
        base: The settings that they share.
        labels: The algorithms, in order.
        axis: The key that varies.
        configs: Each run's settings, by its name. A run that the key does not reach is there once, under its label.
        by_bytes: Whether the curves are drawn against the traffic, and not against the rounds.
    """

    base: Config
    labels: Sequence[str]
    axis: Axis
    configs: dict[str, Config]
    by_bytes: bool = False

    def add(self, folder: str, label: str, config: Config) -> None:
        """Plan one run, unless the varied key does not reach it, so that the run in the top folder serves."""
        config = on_equal_terms(config)
        if config != self.configs.get(label):
            self.configs[run_name(folder, label)] = config

    def run(self, world: World, reporter: Reporter, stores: bool) -> tuple[Path | None, list[Outcome], list[str]]:
        """Train every run, and return the comparison's folder, the outcomes and what the runs spend together."""
        base = self.base
        varies_a_budget = str(self.axis.key).removeprefix("privacy.") in BUDGETS
        series = Series(world, reporter)
        series.check(self.configs, has_budget=base.privacy.has_budget or varies_a_budget)
        with ExitStack() as stack:
            path = None
            is_resumed = False
            if stores:
                path, is_resumed = stack.enter_context(claimed_folder(base.out, "compare", base.resume, world))
            if base.resume or world.restarted:
                series.require_budget_left({name: path / name for name in self.configs} if path and is_resumed else {})
            outcomes = [
                series.run(name, config, None if path is None else path / name, is_resumed)
                for name, config in self.configs.items()
            ]
        if path is not None and world.rank == 0 and finished(outcomes):
            save_figure(self.figure(finished(outcomes)), path / "compare.png")
        together = spent_together(outcomes) if base.has_own_data else []
        series.report(path, outcomes, together, shown=self.labels if TOP in self.axis.folders.values() else None)
        return path, outcomes, together

    def figure(self, records: Mapping[str, RunRecord]) -> "Figure":
        """Draw the curves of the finished runs, and their final error against the varied key."""
        by_label: dict[str, dict[float | str, RunRecord]] = {}
        for value, folder in self.axis.folders.items():
            for label in self.labels:
                name = run_name(folder, label)
                if name not in self.configs:
                    name = label
                if name in records:
                    by_label.setdefault(label, {})[number_or_name(value)] = records[name]
        return draw_comparison(by_label, self.axis.key, number_or_name(self.axis.main_value), self.by_bytes)
