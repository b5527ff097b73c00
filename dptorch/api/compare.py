"""``compare``: several algorithms on the same data, graph and budget."""

import html
import io
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dptorch._utils.global_generators import kept_generators
from dptorch._utils.text_tables import html_table, text_table
from dptorch.api.compared_runs import Planner, keywords_by_label
from dptorch.api.fit import ProblemLike, connect_ranks, reporter_of, require_a_folder_to_resume
from dptorch.api.result import Result
from dptorch.errors import InputError
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.training.comparing import ComparisonPlan
from dptorch.training.reports.overview import narrow_table, remarks
from dptorch.training.reports.reporter import wrapped
from dptorch.training.series import finished

if TYPE_CHECKING:
    from matplotlib.figure import Figure

AlgorithmLike = str | type[AgentOptimizer]


class Comparison(dict[str, Result]):
    """The result of each run of a comparison, by name. It prints as a table.

    Attributes:
        folder: The comparison's folder, or None if nothing was written.
        statement: The guarantees of the runs, and what they spend together on the same records.
    """

    def __init__(
        self, results: Mapping[str, Result], plan: ComparisonPlan, folder: Path | None, together: list[str]
    ) -> None:
        super().__init__(results)
        self.folder = folder
        self.statement = remarks(self) + together
        self._plan = plan

    def plot(self) -> "Figure":
        """Return a Matplotlib figure of the curves, beside the ε spent or the error against the key that varies."""
        figure = self._plan.figure(self)
        figure._repr_png_ = lambda: _png(figure)  # type: ignore[attr-defined]  # a notebook shows it without pyplot
        return figure

    def __repr__(self) -> str:
        return "\n".join([text_table(*narrow_table(self)), "", *wrapped(self.statement)])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))

    def _repr_html_(self) -> str:
        return f"{html_table(*narrow_table(self))}<p>{'<br>'.join(map(html.escape, self.statement))}</p>"


def _png(figure: "Figure") -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def compare(
    problem: ProblemLike,
    data: Any = None,
    *,
    algorithms: Sequence[AlgorithmLike] | Mapping[str, AlgorithmLike | Mapping[str, Any]],
    budgets: Iterable[float] | None = None,
    against: str | None = None,
    values: Iterable[float | str] | None = None,
    verbose: bool = False,
    **keywords: Any,
) -> Comparison:
    """Train several algorithms on the same data, graph, rounds and budget, and return each one's ``Result`` by name.

    The returned dictionary prints as a table, and its ``plot()`` draws the curves. An algorithm that takes no budget,
    such as ``admm``, runs without privacy as the reference. One that diverges is left out, with a warning.

    Args:
        problem: As for ``fit``.
        data: As for ``fit``.
        algorithms: Their names or classes. A dictionary gives each a label of your own, and may map a label to keywords
            for that run alone, as in ``{"slow": {"algorithm": "dgd", "lr": 0.01}}``.
        budgets: Repeat the comparison at each of these ε. The runs are then named as ``epsilon_0.5/dgd``.
        against: Repeat it at each of ``values`` of this keyword, or of a dotted key such as ``faults.loss``. With
            ``bytes``, the curves are drawn against the traffic.
        values: The values of that key.
        verbose: Whether to print all that the command line does.
        keywords: Those of ``fit``. A key of an algorithm, such as ``lr``, reaches the algorithms that take it.

    >>> import dptorch as dp
    >>> results = dp.compare("ridge", "diabetes", algorithms=["admm", dp.EXTRA], rounds=4000)
    >>> list(results), results["admm"].summary["converged"]
    (['admm', 'extra'], True)
    """
    world = connect_ranks(keywords)
    reporter = reporter_of(verbose)
    with world.together(reads_records=True):
        if keywords.get("algorithm") is not None:
            raise InputError("compare takes algorithms=[...], and no single algorithm.")
        planner = Planner(problem, data, keywords_by_label(algorithms), keywords)
        plan = planner.plan(budgets, against, values)
        require_a_folder_to_resume(plan.base)
    reporter.say(*planner.idle_warnings(plan, world.ranks))
    with kept_generators():
        folder, outcomes, together = plan.run(world, reporter, stores=plan.base.out is not None)
    results = {name: Result.of(record) for name, record in finished(outcomes).items()}
    return Comparison(results, plan, folder, together)
