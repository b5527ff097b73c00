"""python -m benchmarks.coverage [SAMPLES] prints how often private 95% intervals hold the true coefficients.

A sample draws 6,000 rows of a real table, and their targets from the model that was fitted to the whole table. Ten
agents fit it with the defaults of ``inference=true``. The samples run side by side, as trials.
"""

import sys
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import expit

import dptorch as dp
from benchmarks.tables import Table
from dptorch.autotune.factory import OptimizerSpec, PublicStatistics, tuned_optimizer
from dptorch.autotune.rounds import rounds_for_the_budget
from dptorch.optim.base.keys import keys_of
from dptorch.optim.newton.dp_intervals import DPNewtonWithIntervals, covariance_for

ROWS = 6000
AGENTS = 10
SAMPLES_AT_A_TIME = 25
BUDGETS = [(1.0, "cancelling"), (3.0, "cancelling"), (1.0, "independent"), (3.0, "independent")]


class Design(NamedTuple):
    """A table with the columns of a model, and its two targets."""

    table: Table
    columns: str
    number: str


DESIGNS = [
    Design(Table("AER", "SmokeBan", "smoker"), "ban education afam hispanic gender", "age"),
    Design(Table("AER", "HealthInsurance", "insurance"), "health age limit gender married selfemp region", "family"),
    Design(Table("DAAG", "nassCDS", "dead"), "airbag seatbelt frontal sex yearacc occRole", "ageOFocc"),
    Design(Table("survival", "flchain", "death"), "age sex kappa flc.grp sample.yr", "lambda"),
]


def encoded(frame: Any, columns: list[str]) -> np.ndarray:
    """Return the columns as a schema encodes them under a formula: standardised, or with reference levels."""
    import pandas as pd

    features = frame[columns].copy()
    numbers = features.select_dtypes("number")
    features[numbers.columns] = (numbers - numbers.mean()) / numbers.std()
    return pd.get_dummies(features, drop_first=True).to_numpy(float)


class Population:
    """The rows of a design, with the model that is true of their samples.

    With ``has_real_targets`` the samples keep the table's own targets. The model is then only the best fit to them.
    """

    def __init__(self, design: Design, loss: str, has_real_targets: bool = False) -> None:
        import statsmodels.api as sm

        frame = design.table.frame()
        is_logistic = loss == "logistic"
        columns = design.columns.split() + [design.number] * is_logistic
        self.loss = loss
        self.has_real_targets = has_real_targets
        self.features = encoded(frame, columns)
        target = frame[design.table.target if is_logistic else design.number]
        self.targets = (target == target.max() if is_logistic else target).to_numpy(float)
        with_ones = np.column_stack([self.features, np.ones(len(frame))])
        family = sm.families.Binomial() if is_logistic else sm.families.Gaussian()
        fit = sm.GLM(self.targets, with_ones, family).fit(cov_type="HC0" if has_real_targets else "nonrobust")
        self.truth = fit.params
        self.errors_without_privacy = fit.bse * np.sqrt(len(frame) / ROWS)
        self.margins = with_ones @ fit.params
        self.deviation = np.sqrt(fit.scale)
        center, scale = (0.0, 1.0) if is_logistic else (self.targets.mean(), self.targets.std())
        self.statistics = PublicStatistics(is_logistic, center, scale, typical=len(columns) + 1)

    def samples(self, count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        rows = generator.integers(len(self.features), size=(count, ROWS))
        if self.has_real_targets:
            targets = self.targets[rows]
        elif self.loss == "logistic":
            targets = generator.binomial(1, expit(self.margins[rows])).astype(float)
        else:
            targets = generator.normal(self.margins[rows], self.deviation)
        return self.features[rows], targets

    def fits(self, count: int, epsilon: float, noise: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the estimates and the standard errors of those among ``count`` samples that get intervals."""
        network = dp.Network(AGENTS, count)
        records = dp.Records.split(network, *self.samples(count, np.random.default_rng(seed)), per_trial=True)
        objective = dp.LinearObjective(records, self.loss)
        budget = dp.Budget(epsilon, noise=noise)
        usual_rounds = DPNewtonWithIntervals.traits.private_rounds
        spec = OptimizerSpec(
            rounds=rounds_for_the_budget(usual_rounds, objective, budget, self.statistics.typical),
            settings=dict.fromkeys(keys_of(DPNewtonWithIntervals)),
            arguments={"covariance": covariance_for(objective.loss, self.has_real_targets)},
            budget=budget,
            noise_seed=seed,
        )
        optimizer = tuned_optimizer(DPNewtonWithIntervals, objective, spec, self.statistics)
        for _ in range(spec.rounds):
            optimizer.step(objective)
        intervals = optimizer.intervals()
        is_given = intervals.shortfalls[:count] <= 1
        errors = torch.diagonal(intervals.covariances, dim1=1, dim2=2).sqrt()
        return optimizer.solution[:count][is_given].numpy(), errors[:count][is_given].numpy()


def cell(population: Population, epsilon: float, noise: str, samples: int) -> str:
    """Return the coverage, with that of the worst coefficient, the width over the usual one, and the share given."""
    batches = [population.fits(SAMPLES_AT_A_TIME, epsilon, noise, seed) for seed in range(samples // SAMPLES_AT_A_TIME)]
    estimates, errors = map(np.concatenate, zip(*batches, strict=True))
    if not len(errors):
        return "withheld"
    covers = np.abs(estimates - population.truth) <= 1.96 * errors
    width = np.median(errors / population.errors_without_privacy)
    given = "" if len(errors) == samples else f", given in {len(errors)}"
    return f"{covers.mean():.1%} ({covers.mean(0).min():.0%}), {width:.2f}×{given}"


def main(samples: int = 500, has_real_targets: bool = False) -> None:
    print("| Design | Model | Weights |", *(f"ε = {epsilon:g}, {noise} |" for epsilon, noise in BUDGETS))
    print("|---" * (3 + len(BUDGETS)) + "|")
    for loss in ("logistic", "squared"):
        for design in DESIGNS:
            population = Population(design, loss, has_real_targets)
            cells = (f"{cell(population, *budget, samples)} |" for budget in BUDGETS)
            print(f"| {design.table.name} | {loss} | {len(population.truth)} |", *cells, flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    count = int(sys.argv[1]) if sys.argv[1:] else 500
    main(count)
    print("\nWith the tables' own targets, and robust standard errors:\n")
    main(count, has_real_targets=True)
