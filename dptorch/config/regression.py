"""What ``inference`` and a penalty by cross-validation mean for the other settings."""

from collections.abc import Collection

from dptorch.config.groups import choices_of, named_choice
from dptorch.config.keys import CV, Config, Data
from dptorch.errors import InputError

PENALTIES = ("l1", "l2")


def default_penalty(config: Config, term: str) -> float:
    """Return the weight that the run's named problem gives the term ``l1`` or ``l2``."""
    name = config.problem.name
    if name not in choices_of("problem"):
        return 0.0
    return float(named_choice("problem", name)["problem"].get(term, 0.0))


def cross_validated_term(config: Config) -> str | None:
    """Return the term, ``l1`` or ``l2``, whose weight is to be chosen by cross-validation."""
    return next((term for term in PENALTIES if getattr(config.problem, term) == CV), None)


def fixed_penalty(config: Config) -> tuple[float, float]:
    """Return l1 and l2, with 0 for one that is still to be chosen."""
    l1, l2 = (0.0 if isinstance(weight, str) else weight for weight in (config.problem.l1, config.problem.l2))
    return l1, l2


def is_unpenalised(config: Config) -> bool:
    """Return whether the run fits a linear model with no penalty at all."""
    return config.problem.family == "linear" and not (config.problem.l1 or config.problem.l2)


def settle_inference(config: Config, given: Collection[str]) -> None:
    """Under ``inference``, drop the default penalty, and the default test rows unless their metrics are released.

    A penalty that was asked for is refused.
    """
    if not config.inference:
        return
    for term in PENALTIES:
        weight = getattr(config.problem, term)
        if weight and (f"problem.{term}" in given or weight != default_penalty(config, term)):
            raise InputError(
                f"inference=true fits without a penalty, and problem.{term} is {weight}. A penalty biases the "
                "coefficients, so that intervals around them would not hold. Give one of the two."
            )
        setattr(config.problem, term, 0.0)
    has_default_test_rows = "data.test_fraction" not in given and config.data.test_fraction == Data().test_fraction
    if has_default_test_rows and not config.privacy.evaluate:
        config.data.test_fraction = 0.0


def require_fitting_regression_keys(config: Config) -> None:
    """Raise an error for a key of regression that this run cannot honour."""
    data = config.data
    problem = config.problem
    has_budget = config.privacy.has_budget
    term = cross_validated_term(config)
    for_linear_models = {
        "inference": config.inference,
        f"problem.{term}=cv": term,
        "problem.unpenalised": problem.unpenalised,
        "data.weights": data.weights,
        "data.offset": data.offset,
        "With a budget, data.formula": has_budget and data.formula,
        "With a budget, data.incomplete=drop": has_budget and data.incomplete == "drop",
    }
    for name, is_set in for_linear_models.items():
        if is_set and problem.family != "linear":
            raise InputError(f"{name} is for linear models, and problem={problem.name} is none. Leave it out.")
    if problem.l1 == problem.l2 == CV:
        raise InputError("Cross-validation chooses one weight. Give a number for problem.l1 or for problem.l2.")
    if term and has_budget:
        raise InputError(
            f"problem.{term}=cv would choose the penalty from the raw records, which no ε covers. Give a number, "
            "perhaps one that cross-validation has chosen on public data."
        )
    if data.weights and has_budget and data.max_weight is None:
        raise InputError(
            "With a budget, weights need a public bound, which the records may not supply. Add data.max_weight=NUMBER. "
            "Larger weights are lowered to it."
        )
