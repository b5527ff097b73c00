"""The guarantees of correlated noise on two ranks, which rank 0 saves as JSON."""

import json
import os
import sys
from pathlib import Path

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
    Path(sys.argv[1]).write_text(json.dumps({name: result.guarantee for name, result in found.items()}))
