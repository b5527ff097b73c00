"""Sites that protect persons, under torchrun. Each rank saves its models, and all that it has gathered from others."""

import os
import pickle
import re
import sys

import numpy as np
import pandas as pd

import dptorch as dp
from dptorch.comm.transports.transport import Transport


def fits(repeats, rank=None):
    """Site 0's first person has their rows so many times. That makes its rank hold tiles, and the other not."""
    generator = np.random.default_rng(0)
    X = generator.normal(size=(1600, 2))
    frame = pd.DataFrame(X, columns=["a", "b"]).assign(who=np.arange(1600) // 2, y=(X[:, 0] > 0) * 1)
    schema = dp.make_schema(pd.DataFrame({"a": [-1, 1.5], "b": [-1, 1.5], "y": [0, 1]}))
    parts = [frame[:300], frame[300:800], frame[800:1200], frame[1200:]]
    parts[0] = pd.concat([parts[0], *[frame[:2]] * (repeats - 1)])

    def own(entries):
        return [entry if rank in (None, agent // 2) else None for agent, entry in enumerate(entries)]

    common = {"unit": "person", "epsilon": 8.0, "seed": 1, "rounds": 3, "test_fraction": 0.0}
    sampled = {"algorithm": "fedavg", "batch_size": 50, **common}
    arrays = own([(part[["a", "b"]].to_numpy(), part.y.to_numpy()) for part in parts])
    results = [
        dp.fit("logistic", own(parts), id="who", schema=schema, **sampled),
        dp.fit("logistic", own(parts), id="who", schema="private", target="y", positive=1, **common),
        dp.fit("mlp", arrays, id=own([part.who for part in parts]), classes=[0, 1], **sampled),
        dp.fit("logistic", pd.concat(parts), id="who", schema=schema, agents=4, **common),
    ]
    return np.array([result.predict_proba(X if k == 2 else frame) for k, result in enumerate(results)])


if __name__ == "__main__":
    gathered = []
    all_gather = Transport.all_gather

    def noting(*arguments):
        values = all_gather(*arguments)
        gathered[-1].append(re.sub(r"'[0-9a-f]{16}', '[0-9a-f]{16}'", "the launch's random names", repr(values)))
        return values

    Transport.all_gather = noting
    models = []
    for repeats in (1, 2000):
        gathered.append([])
        models.append(fits(repeats, int(os.environ["RANK"])))
    with open(f"{sys.argv[1]}{os.environ['RANK']}", "wb") as file:
        pickle.dump((models, gathered), file)
