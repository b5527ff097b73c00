"""``fit``: the one way to train."""

import os
from collections.abc import Callable, Collection, Mapping
from typing import Any

import networkx as nx
from torch import nn

from dptorch._utils.global_generators import kept_generators
from dptorch.api.keywords import settings_of
from dptorch.api.result import Result
from dptorch.comm.byzantine import Byzantine
from dptorch.comm.compression import Compressor
from dptorch.comm.faults import Faults
from dptorch.comm.topology import Topology
from dptorch.config.consistency import idle_key_warnings
from dptorch.config.keys import Config
from dptorch.config.validation import to_config
from dptorch.data.schema import Schema
from dptorch.errors import InputError
from dptorch.optim.base.optimizer import AgentOptimizer
from dptorch.privacy.budget import Budget
from dptorch.problems.losses import Loss
from dptorch.tasks.world import World, require_a_launcher
from dptorch.training.reports.reporter import Reporter, WarningReporter
from dptorch.training.trainer import train

ProblemLike = str | Loss | type[Loss] | nn.Module
PathLike = str | os.PathLike[str]


def fit(
    problem: ProblemLike,
    data: Any = None,
    *,
    target: str | int | None = None,
    schema: Schema | PathLike | None = None,
    formula: str | None = None,
    weights: Any = None,
    offset: Any = None,
    inference: bool | None = None,
    test: Any = None,
    test_fraction: float | None = None,
    loss: str | Loss | Callable[..., Any] | None = None,
    l1: float | str | None = None,
    l2: float | str | None = None,
    agents: int | None = None,
    topology: PathLike | nx.Graph | Topology | None = None,
    algorithm: str | type[AgentOptimizer] | None = None,
    rounds: int | None = None,
    epochs: float | None = None,
    batch_size: int | None = None,
    trials: int | None = None,
    epsilon: float | None = None,
    delta: float | None = None,
    noise: str | None = None,
    budget: Budget | None = None,
    faults: Faults | None = None,
    compression: str | Compressor | None = None,
    byzantine: Byzantine | None = None,
    seed: int | None = None,
    out: PathLike | None = None,
    resume: bool = False,
    verbose: bool = False,
    ledger: PathLike | None = None,
    **options: Any,
) -> Result:
    """Train a model across agents, with or without differential privacy, and return its ``Result``.

    Whatever is left out is chosen as the command line chooses it. Under torchrun, every rank makes the same call, and
    the agents are spread over the ranks.

    Args:
        problem: A problem's name, such as ``logistic``, ``lasso`` or ``mlp``; a ``Loss``, for a linear model with no
            default penalty; or an ``nn.Module``, which is copied and left as it is.
        data: A pandas or Polars frame, a path, ``(X, y)``, a ``Dataset`` or a ``DataLoader``, or a list of these with
            one for each agent. A table's columns are encoded and standardised, and arrays are taken as they are. The
            name of a data set that ships, such as ``breast_cancer``, works too, and None generates synthetic records.
        target: The table's target column, by name or position. The default is the last.
        schema: How the table is encoded: a result of ``make_schema``, its file, or ``private`` to learn it within the
            budget. Without one, the encoding is read from the records, and a guarantee is only ``conditional``.
        formula: The model of a table in R's notation, such as ``y ~ age + I(age**2) + sex*smoker``.
        weights: A linear model's weight for each record: a table's column, or for arrays one number each.
        offset: The same for what is added to each record's margin. For a table it may be a transform, such as
            ``log(years)``.
        inference: Whether to fit on all rows with no penalty, and give the coefficients standard errors and intervals.
        test: Test records of the same kind as ``data``.
        test_fraction: Without ``test``, the share of the records that is held out. The default is 0.2.
        loss: A module's torch loss, by default ``cross_entropy``, or another loss for a linear model.
        l1: The weight of the penalty ‖w‖₁, or ``cv`` to choose it by cross-validation.
        l2: The same for the penalty ½‖w‖².
        agents: The number of agents, if neither the data nor the graph fixes it. The default is 5.
        topology: The graph on which the agents talk: a name, a file or a networkx graph. The default is a ring.
        algorithm: An algorithm's name or class. The default is ``admm``, or ``dp_newton`` with a budget, and ``dgd``
            for a module or wherever those two do not apply.
        rounds: The rounds of communication. Without a budget, a linear model by default goes on until it is optimal.
        epochs: In place of ``rounds``, the passes over an agent's records.
        batch_size: The records of each agent in a gradient. The default is a loader's, or else all.
        trials: The number of independent runs, which are trained as one batch.
        epsilon: The privacy budget ε of the whole run. Without it there is no privacy.
        delta: Its δ. The default is 1e-5.
        noise: ``independent`` for local DP at each agent, or ``cancelling`` for correlated noise that cancels between
            them.
        budget: A ``Budget``, in place of the three keywords above.
        faults: Failing links, lost or late messages, and agents that sleep or leave.
        compression: A compressor's name, or a ``Compressor``.
        byzantine: The Byzantine agents, and their attack.
        seed: Makes the run reproducible, and so lets anyone who has it remove the noise.
        out: A folder for checkpoints, TensorBoard's curves, the model and a private run's release folder. Without it,
            nothing is written.
        resume: Whether to continue the run in ``out``. Give the same arguments as before.
        verbose: Whether to print all that the command line does. Otherwise only warnings and progress are shown.
        ledger: A ``BudgetLedger`` or its file. The run is charged to it first, and refused if it would overspend.
        options: Any other config key by its last word, such as ``lr``, ``momentum``, ``clip``, ``drop``, ``partition``
            or ``device``. ``owners`` names the agent of each record of arrays. ``evaluate=True`` releases noisy test
            metrics. ``unit="person"`` protects all the rows of a person, whom ``id`` names: by a table's column, or
            with one id for each record.

    >>> import dptorch as dp
    >>> result = dp.fit("logistic", "breast_cancer", agents=3, epsilon=8.0, noise="cancelling")
    >>> result.guarantee.kind, result.summary["algorithm"]
    ('certified', 'dp_newton')
    """
    keywords = dict(locals())
    for name in ("problem", "data", "verbose", "options"):
        del keywords[name]
    keywords |= options
    world = connect_ranks(keywords)
    with world.together(reads_records=True):
        config, given = settings_of(problem, data, keywords)
    return run_settings(config, given, world, reporter_of(verbose), stores=config.out is not None)


def run_settings(config: Config, given: Collection[str], world: World, reporter: Reporter, stores: bool) -> Result:
    """Train the run that resolved settings describe. ``fit``, the command line and the estimators all end here.

    Args:
        config: The settings.
        given: The keys that the user gave, which get a warning if they have no effect.
        world: The processes of the launch.
        reporter: Takes what the run has to say.
        stores: Whether the run has a folder.
    """
    require_a_folder_to_resume(config)
    reporter.say(*idle_key_warnings(config, given, world.ranks))
    with kept_generators():
        return Result.of(train(config, world, reporter, stores))


def require_a_folder_to_resume(config: Config) -> None:
    if config.resume and not config.out:
        raise InputError("resume needs the folder of the run to continue. Add out.")


def connect_ranks(keywords: Mapping[str, Any]) -> World:
    """Connect the ranks of the launch. That comes first, so that a refusal on one rank reaches the others."""
    require_a_launcher()
    links = to_config({name: keywords[name] for name in ("timeout", "tls", "site") if keywords.get(name) is not None})
    return World(links.timeout, tls=links.tls, site=links.site)


def reporter_of(verbose: bool) -> Reporter:
    return Reporter() if verbose else WarningReporter()
