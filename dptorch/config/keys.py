"""The settings of a run: every key with its type, default, range and meaning.

``fit``, the command line and the estimators all arrive at one ``Config``. The manual's page of keys is printed from
here.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any

from dptorch._utils.key import Key
from dptorch._utils.limits import Limits
from dptorch.config.objects import Objects
from dptorch.privacy.budget import UNITS, Budget

CV = "cv"
"""What a penalty's weight is set to if cross-validation is to choose it."""


def key(default: Any, help: str, **rules: Any) -> Any:
    """Return a dataclass field that is a config key. ``rules`` are the arguments of ``Key``."""
    if isinstance(default, list | dict):
        return field(default_factory=default.copy, metadata={"help": help, **rules})
    return field(default=default, metadata={"help": help, **rules})


@dataclass
class Algorithm:
    """The optimizer. ``settings`` holds the keys that its class and its file in conf/algorithm declare."""

    name: str = ""
    picked: bool = False  # whether ``choose_algorithm`` chose it, and not the user
    _target_: str | None = key(None, "The optimizer's class")
    args: dict[str, Any] = key({}, "More arguments for that class, as `algorithm.args.NAME=VALUE`")
    settings: dict[str, Any] = field(default_factory=dict)


@dataclass
class Problem:
    """The model and its loss. The ``family`` is linear, module, cloud or charging."""

    name: str = ""
    family: str = ""
    loss: str | None = key(
        None,
        "A linear model's loss, or a module's from `torch.nn.functional`; or the dotted path of your own",
    )
    task: str | None = key(
        None, "What a module's loss expects; read from its name if null", choices=("regression", "binary", "multiclass")
    )
    outputs: str | None = key(
        None,
        "What a module's class outputs are; from its loss, or else from how it behaves, if null",
        choices=("logits", "probabilities"),
    )
    l1: float | str = key(0.0, "Weight of ‖w‖₁; or `cv`, to choose it by cross-validation", least=0, words=(CV,))
    l2: float | str = key(0.0, "Weight of ½‖w‖²; or `cv`", least=0, words=(CV,))
    folds: int = key(5, "The folds of that cross-validation", least=2)
    grid: list[float] = key([], "The weights that it tries; chosen from the data if empty", least=0)
    unpenalised: list[str] = key([], "Columns, terms or features that the penalty leaves alone")
    standard_errors: str = key("model", "Those of the model, or the sandwich estimator", choices=("model", "robust"))
    intercept: bool = key(True, "Fit an unpenalised intercept")
    _target_: str | None = key(None, "Dotted path of a class or function that makes an `nn.Module`")
    args: dict[str, Any] = key({}, "Its arguments, or those of your own `Loss`, as `problem.args.NAME=VALUE`")
    vehicles: int = key(100_000, "EV: vehicles in all, in `agents` equal groups", least=1)
    households: float | None = key(None, "EV: households that share the load; 5 for each vehicle if null", above=0)
    rate: float = key(3.3, "EV: highest charging rate, in kW", above=0)
    slots: int = key(96, "EV files: slots in a day", choices=(12, 24, 48, 72, 96, 144, 288))


@dataclass
class Data:
    """The records, and how they are read and split.

    The ``name`` is ``memory`` for the arrays and data sets of ``fit``.
    """

    name: str = ""
    path: str | None = key(None, "The file; with `{agent}` or `*`, one for each agent; for images, a folder")
    target: str | None = key(None, "The target's name, or position from 0; the last column if null")
    scale: str | None = key(None, "If null, `standard` for tables and `none` otherwise", choices=("standard", "none"))
    test_fraction: float = key(0.2, "Share of the rows held out; 0 for `synthetic`", least=0, below=1)
    test_path: str | None = key(None, "A separate test file, instead of `test_fraction`")
    split_column: str | None = key(None, "Or a column that marks the training rows: train or test, T or F, 1 or 0")
    schema: str | None = key(
        None,
        "A file that fixes columns, categories, scaling and fill values; or `private`, to learn them from the budget",
    )
    drop: list[str] = key([], "Columns to leave out")
    categorical: list[str] = key([], "Columns to take as categories, whatever they hold")
    positive: list[str] = key([], "The labels that count as class 1")
    formula: str | None = key(None, "The model in R's notation, such as `y ~ age + I(age**2) + sex*smoker`")
    weights: str | None = key(None, "A column that weighs each row; for proportions, their numbers of trials")
    weights_are: str = key(
        "precisions", "What the weights mean for the standard errors", choices=("precisions", "frequencies")
    )
    max_weight: float | None = key(None, "A public bound to which weights are lowered; a budget needs one", above=0)
    offset: str | None = key(None, "A column that is added to each row's margin, or a transform such as `log(years)`")
    incomplete: str = key("fill", "Impute missing cells, or use complete cases only", choices=("fill", "drop"))
    skip_unlabelled: bool = key(False, "Leave out rows with no target, instead of refusing them")
    partition: str = key("even", "How records go to agents", choices=("even", "column", "dirichlet"))
    partition_column: str | None = key(None, "One agent for each value of this column")
    alpha: float = key(0.5, "Dirichlet concentration; smaller is more skewed", above=0)
    missing: list[str] | None = key(None, "The markers of a missing cell, beside an empty one; the usual ones if null")
    totals: bool | None = key(None, "False if no row sums up others; detected if null")
    id: str | None = key(None, "A column that names the person; it is no feature, and `predict` carries it along")
    header: bool | None = key(None, "Whether the file has a header; detected if null")
    delimiter: str | None = key(None, "A character, or comma, semicolon, tab, pipe or whitespace; detected if null")
    decimal: str | None = key(None, "The decimal mark; detected if null", choices=("point", "comma"))
    encoding: str | None = key(None, "Such as cp1250; detected if null")
    sheet: str | None = key(None, "The sheet of a workbook")
    features: int | None = key(None, "Features of `synthetic` (10), or of a LIBSVM file", least=1)
    squared_norm: float | None = key(
        None,
        "A typical row's ‖x‖², for a private run's defaults; from the schema if null. For LIBSVM, give it",
        above=0,
    )
    transform: str | None = key(None, "Fixed features of images, in place of their pixels", choices=("edges",))
    records: int = key(20, "Records for each agent of `synthetic`", least=1)
    _target_: str | None = key(None, "Dotted path of a function that returns (features, targets) or a torch data set")
    args: dict[str, Any] = key({}, "Its arguments, as `data.args.NAME=VALUE`")
    collate: str | None = key(None, "Dotted path of a function that makes a batch of that data set's items")
    classes: list[str] = key(
        [], "For arrays and data sets: the public labels, in order; read from the targets if empty"
    )
    target_center: float = key(0.0, "For arrays and data sets: a public figure for the mean of a numeric target")
    target_scale: float = key(1.0, "The same for its standard deviation", above=0)
    precondition: bool = key(
        False, "For arrays, without a budget: train on standardised columns, which leaves the optimum as it is"
    )
    arrival: str = key("arrival", "EV: the column of arrival times")
    departure: str = key("departure", "EV: the column of departure times")
    energy: str = key("kwh", "EV: the column of energy, in kWh")
    infeasible: str = key("error", "EV: what to do with a row that cannot be served", choices=("error", "cap", "skip"))
    timezone: str | None = key(None, "EV: the clock to fold the day on; as written if null")
    day_first: bool | None = key(None, "Whether 01/02/2024 is 1 February; detected if null")
    load_path: str | None = key(None, "EV: the file of base load")
    load_column: str | None = key(None, "EV: its column")
    load_scale: float = key(1.0, "EV: the factor that turns that column into kW for each household", above=0)


@dataclass
class Graph:
    """The communication graph, and how it varies over time."""

    name: str = ""
    path: str | None = key(None, "An edge list, GML or GraphML file; for a trace, rows of round, agent and agent")
    directed: bool = key(False, "Read an edge list as sender, recipient")
    degree: int = key(4, "Degree of `regular`", least=1)
    probability: float | None = key(None, "Edge probability of `erdos_renyi`; 3 ln(n)/n if null", above=0, most=1)
    weights: str | None = key(None, "A table with your own mixing matrix; Metropolis weights if null")
    schedule: str = key("fixed", "The edges of each round", choices=("fixed", "matching", "one_peer", "trace"))


@dataclass
class FaultKeys:
    """The faults of the network."""

    links: float = key(0.0, "The chance that a link is down in a round", least=0, below=1)
    loss: float = key(0.0, "The chance that a message is lost", least=0, below=1)
    sleep: float = key(0.0, "The chance that an agent sleeps through a round", least=0, below=1)
    delay: int = key(0, "The rounds that a message takes", least=0)
    leave: list[str] = key([], "Agents that leave for good, each as AGENT:ROUND with its last round")
    join: list[str] = key([], "Agents that join late, each as AGENT:ROUND with the last round that it misses")
    _target_: str | None = key(None, "Dotted path of a function that returns your own `dptorch.Faults`")
    args: dict[str, Any] = key({}, "Its arguments, as `faults.args.NAME=VALUE`")


@dataclass
class Compression:
    """How messages are compressed."""

    name: str = "none"
    keep: int | None = key(None, "The entries that `top_k` and `random_k` keep; a tenth if null", least=1)
    levels: int | None = key(None, "The levels of `qsgd`; 3 if null", least=1)
    gamma: float | None = key(None, "The step of mixing; the share that is kept, or else 0.5, if null", above=0, most=1)
    _target_: str | None = key(None, "Dotted path of a subclass of `dptorch.Compressor`")
    args: dict[str, Any] = key({}, "Its arguments, as `compression.args.NAME=VALUE`")


@dataclass
class ByzantineKeys:
    """The Byzantine agents and their attack."""

    agents: list[int] = key([], "The agents that attack", least=0)
    attack: str = key("flip", "What they send", choices=("flip", "ipm", "alie", "dissensus", "huge", "none"))


@dataclass
class Privacy:
    """The privacy budget, and the noise that keeps to it."""

    epsilon: float | None = key(None, "The budget for the whole run", above=0)
    round_epsilon: float | None = key(None, "Instead: the papers' ε for one round (`cloud`: one stream)", above=0)
    noise_multiplier: float | None = key(
        None,
        "Instead: the noise's deviation over the sensitivity. That is twice Opacus's noise, but for `add_remove`",
        above=0,
    )
    delta: float = key(1e-5, "δ for the whole run", above=0, below=1)
    clip: float | None = key(
        None,
        "The bound C on each record's gradient; if null, chosen for a table with no `algorithm.lr`, and else 1",
        above=0,
    )
    row_norm: float | None = key(
        None, "Multiply each record's gradient by min(1, this/‖x‖); chosen with the clip", above=0
    )
    unit: str = key("record", "What is protected: a record, or all those of a person or an agent", choices=UNITS)
    adjacency: str = key("replace", "How adjacent data sets differ", choices=("replace", "add_remove"))
    noise: str = key(
        "independent",
        "Each agent's own (local DP), or correlated between agents",
        choices=("independent", "cancelling"),
    )
    adversary: str = key("agent", "Whom cancelling noise must stop", choices=("agent", "eavesdropper"))
    coalition: int | None = key(
        None, "How many curious agents may collude against cancelling noise; 1 if null", least=0
    )
    ratio: float | None = key(None, "Shared over own noise; chosen from the graph if null", above=0, most=64)
    ledger: str | None = key(None, "A data set's lasting budget, made by `dptorch ledger`, which the run is charged to")
    evaluate: bool = key(False, "Also release noisy test metrics, in metrics.json, at no further ε")
    sample_rate: float = key(1.0, "`dptorch budget`: the Poisson sampling rate", above=0, most=1)
    distribution: str = key("gaussian", "`cloud`: the noise", choices=("gaussian", "laplace"))
    radius: float = key(1.0, "`cloud`: the distance B between adjacent trajectories", above=0)
    rate_change: float = key(13.2, "EV: δr, the protected ℓ1 change in a vehicle's limits", least=0)
    energy_change: float = key(12.0, "EV: δE, the protected change in its sum of rates", least=0)

    @property
    def has_budget(self) -> bool:
        """Whether privacy is asked for, in any of the three ways."""
        return any(getattr(self, name) is not None for name in BUDGETS)

    def budget(self) -> Budget | None:
        """Return the budget of a run on records, or None if there is none."""
        from dptorch.privacy.accounting.calibration import round_multiplier

        if not self.has_budget:
            return None
        multiplier = self.noise_multiplier
        if self.round_epsilon:
            multiplier = round_multiplier(self.round_epsilon, self.delta)
        return Budget(
            self.epsilon,
            self.delta,
            clip=self.clip,
            noise_multiplier=multiplier,
            noise=self.noise,
            adversary=self.adversary,
            ratio=self.ratio,
            adjacency=self.adjacency,
            coalition=self.coalition,
            unit=self.unit,
            row_norm=self.row_norm,
        )


BUDGETS = ("epsilon", "round_epsilon", "noise_multiplier")


@dataclass
class Audit:
    """The size of an audit."""

    runs: int = key(4000, "Runs on each of the two inputs; half of them are scored", least=20)
    confidence: float = key(0.95, "Confidence of the lower bound", least=0.5, below=1)


@dataclass
class Config:
    """All the settings of one run."""

    algorithm: Algorithm = field(default_factory=Algorithm)
    problem: Problem = field(default_factory=Problem)
    data: Data = field(default_factory=Data)
    topology: Graph = field(default_factory=Graph)
    faults: FaultKeys = field(default_factory=FaultKeys)
    compression: Compression = field(default_factory=Compression)
    byzantine: ByzantineKeys = field(default_factory=ByzantineKeys)
    privacy: Privacy = field(default_factory=Privacy)
    audit: Audit = field(default_factory=Audit)
    limits: Limits = field(default_factory=Limits)
    agents: int | None = key(None, "If null, what the graph or the data imply, or else 5", least=1)
    rounds: int | None = key(
        None,
        "If null, a linear run without privacy goes on until it is optimal, `dp_pgd` chooses, and others take 200",
        least=1,
    )
    epochs: float | None = key(None, "Instead of `rounds`: the passes over an agent's records", above=0)
    max_rounds: int | None = key(None, "The cap on a run that goes on until it is optimal; chosen if null", least=1)
    tol: float | None = key(None, "The relative gap to the optimum at which such a run stops", least=0)
    trials: int = key(1, "Independent runs, in one batch", least=1)
    batch_size: int | None = key(None, "Records for each agent in a gradient; all if null", least=1)
    seed: int | None = key(None, "Makes a run reproducible, and its noise removable", least=0, below=2**63)
    data_seed: int | None = key(
        None, "Seeds generated data, graphs, splits and starts; `seed`, or 0, if null", least=0, below=2**63
    )
    out: str | None = key(None, "The output folder; a new one under runs/ if null")
    resume: bool = key(False, "Continue the run in `out`")
    checkpoint_every: int | None = key(None, "Rounds between checkpoints; once a minute if null or 0", least=0)
    log_every: int | None = key(None, "Rounds between log points; 200 points if null, or 20 on large jobs", least=1)
    inference: bool = key(False, "Fit on all rows with no penalty, and report standard errors, intervals and p-values")
    reference: bool = key(True, "Solve the pooled problem, to measure the error against it")
    force: bool = key(
        False,
        "Run an algorithm under conditions that it does not survive, to watch it fail; or resume on other hardware",
    )
    device: str = key("cpu", "A torch device")
    timeout: float = key(60.0, "Seconds to wait for another rank in a round", above=0)
    tls: str | None = key(None, "A folder with this site's key and every site's certificate")
    site: int | None = key(None, "The rank of this host's first process; from its key, or torchrun, if null", least=0)
    algorithms: list[str] = key([], "`compare` and `leak`: the algorithms")
    budgets: list[float] = key([], "`compare`: repeat at each of these ε", above=0)
    against: str | None = key(None, "`compare`: plot against `bytes`, or against this key at each of `values`")
    values: list[str] = key([], "`compare`: the values of that key")
    curious: list[int] = key([], "`leak`: the agents who attack; an eavesdropper if empty", least=0)
    run: str | None = key(None, "`predict`: the folder of a finished run, or a release")
    trust_code: bool = key(False, "`predict`: let a release import and run the code that it names")
    optimize: str | None = key(None, "`--multirun`: the metric that picks the best run; `objective` in a search")

    objects: Objects = field(default_factory=Objects, compare=False, repr=False)

    @property
    def has_own_data(self) -> bool:
        """Whether the input is the user's, and not generated or bundled."""
        return bool(self.data.path or self.data._target_ or self.data.name == "memory")

    @property
    def learns(self) -> bool:
        """Whether the run learns a model from records, and does not solve a constrained problem."""
        return self.problem.family in ("linear", "module")

    @property
    def has_conditions(self) -> bool:
        """Whether the network is anything but perfect."""
        is_plain = self.faults == FaultKeys() and self.compression == Compression() and not self.byzantine.agents
        return not is_plain or self.topology.schedule != "fixed"

    @property
    def learns_its_schema(self) -> bool:
        """Whether a share of the budget goes to finding the schema."""
        return self.data.schema == "private"

    @property
    def public_seed(self) -> int:
        """The seed of what needs no secrecy: generated data, graphs, splits and start points."""
        if self.data_seed is not None:
            return self.data_seed
        return self.seed or 0


def _walk(node: Any, prefix: str = "") -> Iterator[tuple[str, Key]]:
    """Yield each dotted key below ``node``, with its present value as the default of its description."""
    for entry in fields(node):
        value = getattr(node, entry.name)
        if isinstance(value, Objects):
            continue
        if is_dataclass(value):
            yield from _walk(value, f"{prefix}{entry.name}.")
        elif entry.name != "settings":
            yield prefix + entry.name, Key(entry.type, default=value, **entry.metadata)


FIELDS = dict(_walk(Config()))
KEYS = {name: described for name, described in FIELDS.items() if described.help}  # the others are set by a group


def flat(config: Config) -> dict[str, Any]:
    """Return each dotted key with its value, the algorithm's own included."""
    own = {f"algorithm.{name}": value for name, value in config.algorithm.settings.items()}
    return {name: described.default for name, described in _walk(config)} | own


# Files may move, and differ between hosts, so their content is compared instead.
PATHS = {"out", "data.path", "data.test_path", "data.schema", "data.load_path", "topology.path", "topology.weights"}
OWN_TO_A_HOST = PATHS | {"privacy.ledger", "tls", "site", "timeout"}
_SHAPE_NO_MESSAGE = OWN_TO_A_HOST | {
    "resume",
    "checkpoint_every",
    "log_every",
    "reference",
    "algorithms",
    "budgets",
    "against",
    "force",
    "values",
    "agents",
    "optimize",
    "trust_code",
    "algorithm.picked",
    "max_rounds",
    "tol",
}


def steering_settings(config: Config) -> dict[str, Any]:
    """Return the keys that can shape a message. A resumed run must keep them, and seeded noise depends on them."""
    settings = {
        name: value
        for name, value in flat(config).items()
        if name not in _SHAPE_NO_MESSAGE and not name.startswith(("limits.", "audit."))
    }
    if config.learns_its_schema:
        settings["data.schema"] = "private"
    return settings
