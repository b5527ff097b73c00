"""Whether the parts of a run's settings go together."""

from collections.abc import Iterable

from dptorch.config.algorithms import algorithm_class
from dptorch.config.keys import Config
from dptorch.config.regression import cross_validated_term, is_unpenalised, require_fitting_regression_keys
from dptorch.errors import InputError


def idle_key_warnings(config: Config, given: Iterable[str], ranks: int = 1) -> list[str]:
    """Return a warning for each of the ``given`` keys that this run has no use for."""
    idle = {name for names, is_used in _uses(config, ranks) if not is_used for name in names}
    return [f"Warning: {name} has no effect on this run." for name in given if name in idle]


def _uses(config: Config, ranks: int) -> list[tuple[tuple[str, ...], bool]]:
    """Return groups of keys, each with whether this run meets a condition for reading them."""
    data = config.data
    family = config.problem.family
    privacy = config.privacy
    topology = config.topology
    traits = algorithm_class(config).traits
    reads_visits = family == "charging" and data.name == "file"
    return [
        (("privacy.clip", "privacy.noise", "privacy.adjacency", "data.squared_norm"), privacy.has_budget),
        (("privacy.unit", "privacy.row_norm"), privacy.has_budget),
        (("privacy.adversary", "privacy.ratio", "privacy.coalition"), privacy.noise == "cancelling"),
        (("privacy.distribution", "privacy.radius"), family == "cloud"),
        (("privacy.rate_change", "privacy.energy_change", "problem.rate", "problem.households"), family == "charging"),
        (("problem.vehicles",), family == "charging" and not reads_visits),
        (("problem.slots", "data.arrival", "data.departure", "data.energy", "data.load_path"), reads_visits),
        (("problem.l1", "problem.l2", "batch_size", "data.target", "data.test_fraction"), config.learns),
        (("epochs", "max_rounds", "tol"), config.learns),
        (("data.test_fraction",), not (data.test_fraction and (data.split_column or data.test_path))),
        (("problem.outputs", "data.collate"), family == "module"),
        (("problem.folds", "problem.grid"), cross_validated_term(config) is not None),
        (("problem.unpenalised",), not is_unpenalised(config)),
        (("problem.standard_errors",), is_unpenalised(config) and (config.inference or traits.inference)),
        (("data.weights_are", "data.max_weight"), data.weights is not None),
        (("problem.intercept",), family == "linear"),
        (("data.alpha",), data.partition == "dirichlet"),
        (("data.records",), data.name == "synthetic"),
        (("topology", "topology.weights"), traits.uses_graph),
        (("topology", "topology.weights", "topology.path"), topology.schedule != "one_peer"),
        (("topology.degree",), topology.name == "regular"),
        (("topology.probability",), topology.name == "erdos_renyi"),
        (("byzantine.attack",), bool(config.byzantine.agents)),
        (("force",), config.has_conditions or config.resume),
        (("tls", "site"), ranks > 1),
        (("optimize", "trust_code", "against", "values"), False),  # these belong to other commands
    ]


def require_fitting_problem(config: Config) -> None:
    """Raise an error unless the algorithm solves this family of problems."""
    name = config.algorithm.name
    family = "learning" if config.learns else config.problem.family
    if algorithm_class(config).traits.solves != family:
        raise InputError(
            f"algorithm={name} does not solve problem={config.problem.name}. cloud goes with experiment=cloud_7 or "
            "cloud_10_gaussian, dp_pgd with experiment=ev_charging, and the others with the learning problems."
        )
    if not config.learns and (config.privacy.unit != "record" or config.learns_its_schema):
        raise InputError(f"privacy.unit and data.schema are for learning, and {name} has its own adjacency.")
    if config.privacy.evaluate and not (config.learns and config.privacy.has_budget):
        raise InputError("privacy.evaluate is for a learning run with a budget. Give privacy.epsilon, or leave it out.")
    require_fitting_regression_keys(config)
