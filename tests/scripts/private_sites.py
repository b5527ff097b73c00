"""Private intervals and noisy metrics between two sites, in a run and in its continuations."""

import os
import pickle
import sys
import warnings
from pathlib import Path

import dptorch as dp

sys.path.insert(0, str(Path(__file__).parents[1]))
from cohorts import cohort  # noqa: E402


def fit_at(rank, **keywords):
    frame = cohort(3000)[["age", "sex", "died"]]
    sites = [part if rank in (None, site) else None for site, part in enumerate([frame[:700], frame[700:]])]
    schema = dp.make_schema(cohort(100, seed=1)[frame.columns])
    result = dp.fit("logistic", sites, schema=schema, epsilon=4.0, inference=True, evaluate=True, seed=3, **keywords)
    errors = [own["std_error"] for own in result.coefficients.statistics.values() if own]
    return [*result.coefficients.values(), *errors, *(metric["value"] for metric in result.noisy_metrics.values())]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rank = int(os.environ["RANK"])
    found = [fit_at(rank, out="private_study", resume=resume) for resume in (False, True)]
    Path(f"private{rank}").write_bytes(pickle.dumps(found))
