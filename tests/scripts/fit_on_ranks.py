"""dp.fit under torchrun. Each rank saves what it has found."""

import os
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import dptorch as dp


def fits(rank=None):
    """On a rank, a site's records are only where its agent is hosted, and the module starts from weights of its own."""
    generator = np.random.default_rng(0)
    X = generator.normal(size=(400, 3))
    frame = pd.DataFrame(X, columns=list("abc")).assign(
        y=np.where(X[:, 0] + generator.normal(size=400) > 0, "up", "no")
    )
    schema = dp.make_schema(frame[:40])
    sites = [part if rank in (None, agent) else None for agent, part in enumerate([frame[40:200], frame[200:]])]
    torch.manual_seed(rank or 0)
    module = torch.nn.Linear(3, 2)
    results = {
        "table": dp.fit("logistic", frame, agents=4, algorithm="newton"),
        "sites": dp.fit("logistic", sites, schema=schema, epsilon=4.0, seed=1),
        "module": dp.fit(module, (X, (X[:, 0] > 0) * 1), agents=2, algorithm="fedavg", rounds=3),
    }
    found = {name: result.predict_proba(X) for name, result in results.items()}
    return found | {"estimator": dp.Lasso(0.1, agents=1).fit(X, X[:, 0]).coef_}


def refusal(rank):
    """Rank 1 has a target too many. Its numbers of rows must not reach rank 0."""
    frame = pd.DataFrame({"x": np.arange(30.0)})
    try:
        dp.fit("lasso", (frame, np.arange(30.0 + rank)), epsilon=1.0)
    except dp.InputError as error:
        return str(error)


if __name__ == "__main__":
    with open(f"{sys.argv[1]}{os.environ['RANK']}", "wb") as file:
        pickle.dump(fits(int(os.environ["RANK"])), file)
    Path(f"refusal{os.environ['RANK']}").write_text(refusal(int(os.environ["RANK"])))
