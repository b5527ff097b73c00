"""The guarantees of correlated noise on two ranks, as JSON on the last line that rank 0 prints."""

import json
import os

import numpy as np

import dptorch as dp

X = np.random.default_rng(0).normal(size=(120, 2))
SITES = [(part, part[:, 0]) for part in np.split(X, 6)]
SETTINGS = {"epsilon": 1.0, "noise": "cancelling", "rounds": 1}
found = {
    "three to a rank": dp.fit("ridge", SITES, **SETTINGS),
    "covered": dp.fit("ridge", SITES, coalition=3, **SETTINGS),
    "one to a rank": dp.fit("ridge", SITES[:2], algorithm="fedavg", **SETTINGS),
    "all records everywhere": dp.fit("ridge", (X, X[:, 0]), epsilon=1.0, rounds=1),
}
if os.environ["RANK"] == "0":
    print(json.dumps({name: result.guarantee for name, result in found.items()}))
