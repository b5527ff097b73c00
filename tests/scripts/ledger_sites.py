"""Two sites that train together several times, each with the ledgers that it is given."""

import json
import os
import warnings
from pathlib import Path

import numpy as np

import dptorch as dp

warnings.simplefilter("ignore")
rank = int(os.environ["RANK"])
features = np.random.default_rng(rank).normal(size=(30, 2))
sites = [(features, features[:, 0]) if site == rank else None for site in range(2)]

outcomes = {}
for out, ledgers in json.loads(Path("ledgers.json").read_text()).items():
    try:
        keywords = {"out": out.removesuffix("+"), "resume": out.endswith("+"), "ledger": ledgers[rank]}
        dp.fit("ridge", sites, algorithm="dgd", rounds=2, epsilon=1.0, **keywords)
        outcomes[out] = "trained"
    except dp.InputError as error:
        outcomes[out] = str(error)
Path(f"outcomes{rank}.json").write_text(json.dumps(outcomes))
