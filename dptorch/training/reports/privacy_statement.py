"""This module states a guarantee in plain words, for a reader who decides whether a model may be shared."""

import math
from dataclasses import dataclass, field
from textwrap import fill

_LINE_WIDTH = 100
_SIGNIFICANT_DIGITS = 4
_LARGEST_EXPANDED_EPSILON = 20  # from here on, e^ε is easier to read as a power than as a number

_FILE_DESCRIPTIONS = {
    "model.pt": "the model's weights",
    "coefficients.csv": "the coefficients, in the units of the table",
    "forest.png": "their 95% intervals, which allow for the noise and the sampling",
    "metrics.json": "noisy scores on records that were held out of the training, each with its 95% margin of noise",
    "model.json": "what kind of model it is",
    "schema.json": "the columns, categories and scaling",
    "guarantee.json": "this page's figures, for programs",
}
_MEANING_OF_KIND = {
    "certified": "a mathematical proof applies, and the software enforced what the proof needs",
    "conditional": "a mathematical proof applies only if the conditions below hold, which the software could not check",
}
_UNITS = {
    "record": (
        "It protects one row of the data, and not a person. Someone with several rows, such as one for each visit, is "
        "protected much less."
    ),
    "person": "It protects one person with all their rows. Someone who appears under several ids is protected less.",
    "agent": "It protects one agent. A person who has a part in several is protected less.",
}


@dataclass(frozen=True)
class PrivacyStatement:
    """These are the facts that the README of a release folder states.

    Attributes:
        kind: "certified" or "conditional".
        epsilon: The ε of one trained model.
        delta: Its δ.
        adjacency: How two neighbouring data sets differ, in words.
        adversary: Against whom the guarantee holds, in words.
        assumptions: The conditions of the proof that the software could not check.
        seeded: Whether the noise came from a seed.
        trials: The number of models that the run trained.
        method: The algorithm, the agents, the rounds and the version of dptorch, in words.
        files: The files in the release folder.
        epsilon_of_all_trials: The ε that they spend together, if they share their records.
        unit: The privacy unit, such as "record".
        learned_schema: Whether the schema was learned within the budget, instead of being declared public.
        cautions: What the run has warned of its own result, from released values alone.
    """

    kind: str
    epsilon: float
    delta: float
    adjacency: str
    adversary: str
    assumptions: list[str]
    seeded: bool
    trials: int
    epsilon_of_all_trials: float | None
    method: str
    files: list[str]
    unit: str
    learned_schema: bool
    cautions: list[str] = field(default_factory=list)


def statement_text(statement: PrivacyStatement) -> str:
    """Return the statement as a Markdown page."""
    adversary = f"It holds against {statement.adversary}. It holds as well against anyone who gets only this folder."
    files = [f"`{name}`: {_FILE_DESCRIPTIONS[name]}." for name in statement.files]
    sections = {
        "What is promised": _paragraphs(_guarantee_in_words(statement)),
        "Against whom": _paragraphs([adversary]),
        "Under which assumptions": _bullets(_conditions(statement)),
        "What is not promised": _bullets(_limits(statement) + statement.cautions),
        "What this folder holds": _bullets(files),
    }
    parts = ["# The privacy guarantee of this model"]
    for title, body in sections.items():
        parts += [f"## {title}", body]
    return "\n\n".join(parts) + "\n"


def _guarantee_in_words(statement: PrivacyStatement) -> list[str]:
    """Return the paragraphs that give ε and δ, and say what they mean."""
    epsilon = _rounded_up(statement.epsilon)
    delta = f"{statement.delta:g}"
    return [
        f"This model was trained with differential privacy, at ε = {epsilon} and δ = {delta}. "
        f"The guarantee is **{statement.kind}**: {_MEANING_OF_KIND[statement.kind]}. "
        f"The method was {statement.method}.",
        f"It compares two data sets that differ in one way: {statement.adjacency}. An agent is one site or device. "
        f"Whatever could be seen in this model or in the messages of its training is at most "
        f"{_odds(statement.epsilon)} times as likely with one data set as with the other, give or take a "
        f"probability of {delta}. A smaller ε protects more.",
    ]


def _odds(epsilon: float) -> str:
    """Return e^ε, the bound on the likelihood ratio, as text."""
    if epsilon < _LARGEST_EXPANDED_EPSILON:
        return _rounded_up(math.exp(epsilon))
    return f"e^{_rounded_up(epsilon)}"


def _rounded_up(value: float) -> str:
    """Return a positive number as text, rounded up so that the page never promises more than was proven."""
    leading_exponent = math.floor(math.log10(value))
    last_place = 10.0 ** (leading_exponent - _SIGNIFICANT_DIGITS + 1)
    rounded = math.ceil(value / last_place) * last_place
    return f"{rounded:.{_SIGNIFICANT_DIGITS}g}"


def _conditions(statement: PrivacyStatement) -> list[str]:
    """Return a sentence for each assumption on which the guarantee rests."""
    conditions = [f"It holds only if {assumption}." for assumption in statement.assumptions]
    if statement.seeded:
        conditions.append("The noise came from a seed. Anyone who has that seed can remove it. The seed is not here.")
    if statement.learned_schema:
        conditions.append("The columns' names and kinds are public. The rest of the schema was learned within this ε.")
    elif "schema.json" in statement.files:
        conditions.append(
            "Whoever ran the training declared the schema public. It must not come from the same records."
        )
    counted = "persons" if statement.unit == "person" else "records"
    conditions.append(f"The number of {counted} of each agent is public, and so are the settings of the training.")
    return conditions


def _limits(statement: PrivacyStatement) -> list[str]:
    """Return a sentence for each thing that the guarantee does not cover."""
    composition = "Every other model or statistic from the same records adds to what is revealed."
    if statement.trials > 1:
        composition += f" This run trained {statement.trials} models, and this is the first."
        if statement.epsilon_of_all_trials:
            composition += f" Their messages together spend ε = {_rounded_up(statement.epsilon_of_all_trials)}."
    return [
        _UNITS[statement.unit],
        "It does not hide what holds for many people alike. Learning that is the model's purpose.",
        composition,
        "It does not cover settings that were chosen by trying them on these records, or the run's other files.",
        "It does not cover attacks on the timing or the floating-point rounding of the noise.",
    ]


def _paragraphs(texts: list[str]) -> str:
    return "\n\n".join(fill(text, _LINE_WIDTH) for text in texts)


def _bullets(items: list[str]) -> str:
    return "\n".join(fill(item, _LINE_WIDTH, initial_indent="- ", subsequent_indent="  ") for item in items)
