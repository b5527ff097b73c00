"""Whether the parts of a config go together."""

from collections.abc import Iterable

from dptorch.config.algorithms import algorithm_class
from dptorch.config.keys import Config
from dptorch.errors import InputError


def idle_keys(config: Config, given: Iterable[str], ranks: int = 1) -> list[str]:
    """Those of the user's keys that this run has no use for."""
    data, family, graph, privacy = config.data, config.problem.family, config.topology.name, config.privacy
    visits = family == "charging" and data.name == "file"
    uses = {
        ("privacy.clip", "privacy.noise", "privacy.adjacency", "data.squared_norm"): privacy.has_budget,
        ("privacy.unit", "privacy.row_norm"): privacy.has_budget,
        ("privacy.adversary", "privacy.ratio", "privacy.coalition"): privacy.noise == "cancelling",
        ("privacy.distribution", "privacy.radius"): family == "cloud",
        ("privacy.rate_change", "privacy.energy_change", "problem.rate", "problem.households"): family == "charging",
        ("problem.vehicles",): family == "charging" and not visits,
        ("problem.slots", "data.arrival", "data.departure", "data.energy", "data.load_path"): visits,
        ("problem.l1", "problem.l2", "batch_size", "data.target", "data.test_fraction"): family in ("linear", "module"),
        ("data.test_fraction",): not (data.split_column and data.test_fraction),
        ("problem.outputs", "data.collate"): family == "module",
        ("problem.intercept",): family == "linear",
        ("data.alpha",): data.partition == "dirichlet",
        ("data.records",): data.name == "synthetic",
        ("topology", "topology.weights"): algorithm_class(config.algorithm._target_).traits.uses_graph,
        ("optimize", "trust_code"): False,
        ("topology", "topology.weights", "topology.path"): config.topology.schedule != "one_peer",
        ("byzantine.attack",): bool(config.byzantine.agents),
        ("force",): config.has_conditions or config.resume,
        ("against", "values"): False,
        ("tls", "site"): ranks > 1,
        ("topology.degree",): graph == "regular",
        ("topology.probability",): graph == "erdos_renyi",
    }
    return [name for name in given if any(name in names and not used for names, used in uses.items())]


def require_fitting_problem(config: Config) -> None:
    name, family = config.algorithm.name, config.problem.family
    if algorithm_class(config.algorithm._target_).traits.solves != (
        "learning" if family in ("linear", "module") else family
    ):
        raise InputError(
            f"algorithm={name} does not solve problem={config.problem.name}. cloud goes with experiment=cloud_7 or "
            "cloud_10_gaussian, dp_pgd with experiment=ev_charging, and the others with the learning problems."
        )
    if family not in ("linear", "module") and (config.privacy.unit != "record" or config.learns_its_schema):
        raise InputError(f"privacy.unit and data.schema are for learning, and {name} has its own adjacency.")
