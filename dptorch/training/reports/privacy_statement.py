"""A guarantee in plain words, for a reader who decides whether a model may be shared."""

import math
from dataclasses import dataclass
from textwrap import fill

_FILES = {
    "model.pt": "the model's weights",
    "coefficients.csv": "the same weights, in the units of the table",
    "model.json": "what kind of model they belong to",
    "schema.json": "the columns, categories and scaling",
    "guarantee.json": "this page's figures, for programs",
}
_LABELS = {
    "certified": "a mathematical proof applies, and the software enforced what the proof needs",
    "conditional": "a mathematical proof applies only if the conditions below hold, which the software could not check",
}


@dataclass(frozen=True)
class PrivacyStatement:
    kind: str
    epsilon: float
    delta: float
    adjacency: str
    adversary: str
    assumptions: list[str]
    seeded: bool
    trials: int
    method: str
    files: list[str]
    unit: str
    learned_schema: bool


def statement_text(statement: PrivacyStatement) -> str:
    """Markdown."""
    sections = {
        "What is promised": _what(statement),
        "Against whom": [
            f"It holds against {statement.adversary}. It holds as well against anyone who gets only this folder."
        ],
        "Under which assumptions": [_bullets(_conditions(statement))],
        "What is not promised": [_bullets(_limits(statement))],
        "What this folder holds": [_bullets([f"`{name}`: {_FILES[name]}." for name in statement.files])],
    }
    parts = ["# The privacy guarantee of this model"]
    for title, paragraphs in sections.items():
        parts += [f"## {title}", *(text if text.startswith("- ") else fill(text, 100) for text in paragraphs)]
    return "\n\n".join(parts) + "\n"


def _what(statement: PrivacyStatement) -> list[str]:
    epsilon, delta = _rounded_up(statement.epsilon), f"{statement.delta:g}"
    return [
        f"This model was trained with differential privacy, at ε = {epsilon} and δ = {delta}. "
        f"The guarantee is **{statement.kind}**: {_LABELS[statement.kind]}. The method was {statement.method}.",
        f"It compares two data sets that differ in one way: {statement.adjacency}. An agent is one site or device. "
        f"Whatever could be seen in this model or in the messages of its training is at most "
        f"{_odds(statement.epsilon)} times as likely with one data set as with the other, give or take a "
        f"probability of {delta}. A smaller ε protects more.",
    ]


def _odds(epsilon: float) -> str:
    return _rounded_up(math.exp(epsilon)) if epsilon < 20 else f"e^{_rounded_up(epsilon)}"


def _rounded_up(value: float) -> str:
    unit = 10.0 ** (math.floor(math.log10(value)) - 3)
    return f"{math.ceil(value / unit) * unit:.4g}"


def _conditions(statement: PrivacyStatement) -> list[str]:
    conditions = [f"It holds only if {assumption}." for assumption in statement.assumptions]
    if statement.seeded:
        conditions.append("The noise came from a seed. Anyone who has that seed can remove it. The seed is not here.")
    if statement.learned_schema:
        conditions.append("The columns' names and kinds are public. The rest of the schema was learned within this ε.")
    elif "schema.json" in statement.files:
        conditions.append(
            "Whoever ran the training declared the schema public. It must not come from the same records."
        )
    return [*conditions, "The number of records of each agent is public, and so are the settings of the training."]


def _limits(statement: PrivacyStatement) -> list[str]:
    trials = f" This run trained {statement.trials} models, and this is the first." if statement.trials > 1 else ""
    return [
        f"It protects one {statement.unit}. A person who has a part in several is protected less.",
        "It does not hide what holds for many people alike. Learning that is the model's purpose.",
        f"Every other model or statistic from the same records adds to what is revealed.{trials}",
        "It does not cover settings that were chosen by trying them on these records, or the run's other files.",
        "It does not cover attacks on the timing or the floating-point rounding of the noise.",
    ]


def _bullets(items: list[str]) -> str:
    return "\n".join(fill(item, 100, initial_indent="- ", subsequent_indent="  ") for item in items)
