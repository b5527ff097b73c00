"""Regressions between three sites of unequal size, under torchrun. Each rank saves what it has found."""

import os
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np

import dptorch as dp

sys.path.insert(0, str(Path(__file__).parents[1]))
from cohorts import FITS, RIGHT_SIDE, cohort  # noqa: E402

ENDS = (0, 40, 190, 600)


def sites(frame, rank=None):
    return [frame[ENDS[site] : ENDS[site + 1]] if rank in (None, site) else None for site in range(3)]


def schema_for(target, problem=None):
    return dp.make_schema(cohort(80, seed=1), target=target, problem=problem)


def with_gaps():
    """Only the last site has blanks in a category, and only the first has them in a number."""
    frame = cohort()
    return frame.assign(sex=frame.sex.mask(frame.index >= 590), age=frame.age.mask(frame.index < 3))


def other_fits(rank=None):
    gaps = {"schema": schema_for("died"), "formula": "died ~ age + sex", "inference": True}
    results = {
        "gaps": dp.fit("logistic", sites(with_gaps(), rank), **gaps),
        "complete cases": dp.fit("logistic", sites(with_gaps(), rank), incomplete="drop", **gaps),
        "cv": dp.fit(
            "lasso",
            sites(cohort(), rank),
            schema=schema_for("score"),
            l1="cv",
            grid=[3, 1, 0.3, 0.1, 0.01],
            algorithm="newton",
        ),
    }
    return {name: [*result.coefficients.values(), result.summary["penalty"]["l1"]] for name, result in results.items()}


def refusal(problem, parts, **keywords):
    try:
        dp.fit(problem, parts, **keywords)
    except dp.InputError as error:
        return str(error)


def main(rank):
    found = other_fits(rank)
    for name, (problem, target, keywords) in FITS.items():
        formula = f"{target} ~ {RIGHT_SIDE}"
        result = dp.fit(
            problem, sites(cohort(), rank), schema=schema_for(target), formula=formula, inference=True, **keywords
        )
        found[name] = dict(result.coefficients), result.coefficients.statistics, result.summary["fit"]

    numbers = cohort()[["age", "dose", "died"]]
    renamed = numbers.rename(columns={"dose": "Dosis"}) if rank == 2 else numbers
    found["columns"] = refusal("logistic", sites(renamed, rank), scale="none")
    labelled = numbers.assign(died=np.array(["N", "Y"] if rank == 1 else ["No", "Yes"])[numbers.died])
    found["labels"] = refusal("logistic", sites(labelled, rank), scale="none", positive=["Yes"])
    schema = schema_for("died")
    schema.columns[1].scale += rank == 1
    found["schemas"] = refusal("logistic", sites(cohort(), rank), schema=schema)
    Path(f"found{rank}").write_bytes(pickle.dumps(found))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(int(os.environ["RANK"]))
