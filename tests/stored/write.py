"""Store what a release offers, for the tests of later ones: python tests/stored/write.py tests/stored/COMMIT

It writes interrupted runs, release folders, pickled estimators, states from a user's loop, seeded results, and the
public names, arguments and keys.
"""

import inspect
import json
import os
import pickle
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import networkx as nx
import numpy as np
import torch

import dptorch as dp

TABLE = "data.path=table.csv problem=logistic"
PRIVATE = "privacy.epsilon=2 rounds=8 checkpoint_every=4"
INTERRUPTED = {
    "linear": f"{TABLE} algorithm=dp_dzoa algorithm.directions=2 {PRIVATE}",
    "own_schema": f"{TABLE} algorithm=dp_admm data.schema=linear/schema.json seed=3 {PRIVATE}",
    "bundled": f"data=diabetes algorithm=dgd {PRIVATE}",
    "cancelling": f"{TABLE} algorithm=dgd privacy.noise=cancelling batch_size=4 {PRIVATE}",
    "module": "data.path=table.csv problem=mlp problem.args.hidden=3 algorithm=fedavg "
    f"algorithm.local_steps=2 {PRIVATE}",
    "own_algorithm": f"{TABLE} algorithm._target_=stored_code.Damped algorithm.args.damping=0.5 {PRIVATE}",
    "cloud": "experiment=cloud_7 algorithm.variant=tight rounds=8 checkpoint_every=4",
    "charging": "experiment=ev_charging data=file data.path=visits.csv data.load_path=load.csv problem.slots=24 "
    "rounds=8 checkpoint_every=4",
    "admm": f"{TABLE} rounds=8 checkpoint_every=4",
    "two_ranks": f"{TABLE} algorithm=extra privacy.noise=cancelling {PRIVATE}",
    "dp_newton": f"{TABLE} data.schema=public.json {PRIVATE}",
    "picked_by_a_key": f"{TABLE} algorithm.momentum=0.8 {PRIVATE}",
    "private_schema": "data.path=large.csv problem=logistic data.schema=private data.positive=yes data.categorical=arm "
    "agents=2 privacy.epsilon=8 rounds=8 checkpoint_every=4",
    "faults": f"{TABLE} algorithm=aug_dgm faults.sleep=0.2 faults.leave=[1:6] {PRIVATE}",
    "compression": f"{TABLE} algorithm=dgd compression=top_k compression.keep=2 {PRIVATE}",
    "robust": f"{TABLE} algorithm=dgd topology=complete byzantine.agents=[0] algorithm.robust=trim "
    "algorithm.momentum=0.5 rounds=8 checkpoint_every=4",
    "adam": "data.path=table.csv data.schema=public.json problem=mlp problem.args.hidden=3 algorithm=dgd "
    f"algorithm.adam=true batch_size=4 {PRIVATE}",
    "own_hooks": f"{TABLE} algorithm._target_=stored_code.Hooked {PRIVATE}",
}
_LEFT_BY_A_KILL = r"config\.yaml|\.started|\.conditional|\.prelude|prelude.*|rank\d-round0*4\.pt"
RELEASED = ("dp_newton", "adam")
OWN_CODE = """import dptorch as dp


class Damped(dp.DGD):
    def __init__(self, params, network, lr=0.1, damping=1.0, **options):
        super().__init__(params, network, lr, **options)
        self.damping = damping

    def update(self, x, closure):
        return x.lerp(super().update(x, closure), self.damping)


class Hooked(dp.AgentOptimizer):
    config_keys = {"beta": dp.Key(float, "The share of the last step that is kept", least=0, below=1)}

    def __init__(self, params, network, lr=0.1, *, beta=0.0, **options):
        super().__init__(params, network, lr, **options)
        self.beta, self.gain = beta, 1.0

    @classmethod
    def stable_step(cls, topology, settings):
        return 0.3

    @classmethod
    def default_settings(cls, situation):
        return super().default_settings(situation) | {"beta": 0.25}

    @classmethod
    def tuning(cls, signal, situation, clip):
        return super().tuning(signal, situation, clip or 0.75)

    @classmethod
    def settings_for(cls, step, situation):
        return {"lr": round(step / 2, 4)}

    @classmethod
    def usual_rounds(cls, loss):
        return 7 if loss == "logistic" else 5

    def first_step(self, typical, rounds):
        return typical / 3

    def fit_to(self, situation):
        self.gain = 1 + 1 / situation.rounds

    def first_memory(self, name, x):
        return 0.0

    def update(self, x, closure):
        velocity = self.memory["v"] = self.beta * self.memory.get("v", 0) + self.subgradient(x, closure)
        return self.network.mix(x=x)[0] - self.gain * self.step_size() * velocity
"""
_GRADIENT = ("dgd", "diging", "aug_dgm", "extra", "push_pull", "pdg_ds", "pdg_nds", "dp_admm", "dp_dzoa", "fedavg")
_GIVEN = "privacy.epsilon=3 privacy.clip=1 algorithm.lr=0.1 algorithm.average=0.5 algorithm.decay=0.6"
SEEDED = [
    *(f"algorithm={name} rounds=6" for name in (*_GRADIENT, "curator", "dzoa")),
    *(f"algorithm={name} rounds=6 {_GIVEN}" for name in (*_GRADIENT, "curator")),
    "algorithm=admm algorithm.rho=0.1 rounds=6",
    "experiment=dzoa_paper rounds=2",
    "experiment=cloud_7 rounds=6",
    "experiment=ev_charging agents=4",
    f"{TABLE} algorithm=extra rounds=6 {_GIVEN}",
    *(f"algorithm={name} rounds=6" for name in ("exact_diffusion", "fedadam", "fedprox", "scaffold", "newton")),
    *(f"{TABLE} algorithm={name} rounds=6 privacy.epsilon=3" for name in (*_GRADIENT, "curator", "fedprox")),
    *(f"data.path=table.csv problem={name} privacy.epsilon=3" for name in ("logistic", "multinomial")),
    "data.path=table.csv problem=hinge privacy.epsilon=3 rounds=6",
    *(f"data=diabetes problem={name} privacy.epsilon=3 rounds=6" for name in ("lasso", "absolute")),
    f"{TABLE} privacy.epsilon=3 privacy.noise=cancelling",
    f"{TABLE} privacy.epsilon=3 algorithm.gossip_steps=2 rounds=6",
    f"{TABLE} rounds=30",
    f"{TABLE} algorithm=fedavg algorithm.adam=true algorithm.clients=3 rounds=6",
    f"{TABLE} algorithm=admm faults.loss=0.3 rounds=6",
    f"{TABLE} algorithm=diging faults.sleep=0.3 faults.leave=[1:3] rounds=6",
    f"{TABLE} algorithm._target_=stored_code.Hooked rounds=6",
    f"{TABLE} algorithm._target_=stored_code.Hooked privacy.epsilon=3",
    "data.path=table.csv problem=mlp problem.args.hidden=3 algorithm._target_=stored_code.Hooked privacy.epsilon=3",
]
ESTIMATORS = {
    "lasso": lambda: dp.Lasso(0.05, agents=3),
    "logistic": lambda: dp.LogisticRegression(C=0.5, algorithm=dp.EXTRA, topology=nx.path_graph(3)),
    "private_elastic_net": lambda: dp.ElasticNet(0.01, epsilon=4.0, random_state=5, target_center=0.5),
    "private_logistic": lambda: dp.LogisticRegression(epsilon=4.0, random_state=5, algorithm="dgd", max_iter=6),
}


def write_table(name="table.csv", count=60):
    generator = np.random.default_rng(0)
    dose, age, noise = generator.normal(size=(3, count)).round(2)
    rows = [
        f"{d},{50 + 10 * a:.1f},{'ab'[i % 3 > 0]},{('no', 'yes')[int(d + n / 2 > 0)]}"
        for i, (d, a, n) in enumerate(zip(dose, age, noise, strict=True))
    ]
    Path(name).write_text("\n".join(["dose,age,arm,cured", *rows, ""]))


def write_fleet():
    """From files, since the last digits of the generated base load, and so its digest, depend on the processor."""
    visits = [f"2024-05-01 {8 + k:02}:00,2024-05-01 20:00,{4 + 1.5 * k}" for k in range(4)]
    Path("visits.csv").write_text("\n".join(["arrival,departure,kwh", *visits, ""]))
    Path("load.csv").write_text("\n".join(["kw", *(str(1 + abs(hour - 14) / 8) for hour in range(24)), ""]))


def command(line):
    subprocess.run([sys.executable, "-m", "dptorch", *line.split()], check=True)


def write_release(name):
    """Keep a finished run's release folder, with what it predicts."""
    shutil.copytree(f"{name}/release", f"release_{name}")
    command(f"predict run=release_{name} data.path=table.csv out=release_{name}.csv")


def estimator_data():
    generator = np.random.default_rng(2)
    features = generator.normal(size=(200, 3))
    return features, (features @ [1, -1, 0] + generator.normal(size=200) > 0).astype(int)


def write_estimator(name):
    estimator = ESTIMATORS[name]().fit(*estimator_data())
    Path(f"{name}.pickle").write_bytes(pickle.dumps(estimator))
    return estimator.predict(estimator_data()[0][:5]).tolist()


def write_interrupted(name, line):
    """Finish the run, keep its result, and take the folder back to what a kill after round 4 leaves."""
    launcher = ["-m", "torch.distributed.run", "--standalone", "--nproc-per-node=2"] * (name == "two_ranks")
    subprocess.run([sys.executable, *launcher, "-m", "dptorch", "run", *line.split(), f"out={name}"], check=True)
    summary = json.loads(Path(name, "summary.json").read_text())
    return {"line": line, "solution": read_solution(Path(name)), "epsilon": summary["privacy"]["epsilon"]}


def interrupt(folder):
    shutil.rmtree(folder / "release", ignore_errors=True)
    for file in folder.rglob("*"):
        if file.is_file() and not re.fullmatch(_LEFT_BY_A_KILL, file.name):
            file.unlink()


def read_solution(folder):
    return [float(row.rpartition(",")[2]) for row in (folder / "solution.csv").read_text().splitlines()[1:]]


def own_loop(private):
    generator, network = np.random.default_rng(1), dp.Network(nx.cycle_graph(4))
    records = dp.Records.split(network, generator.normal(size=(40, 3)), generator.normal(size=40))
    objective = dp.LinearObjective(records, l1=0.01, batch_size=5)
    optimizer = dp.PDGNDS(objective.parameters(), network, lr=0.05, average_after=2)
    if private:
        dp.make_private(optimizer, objective, rounds=8, noise_multiplier=3.0, clip=1.0, noise="cancelling")
    return optimizer, objective


def write_own_loop(private):
    optimizer, objective = own_loop(private)
    for round_ in range(8):
        if round_ == 4:
            torch.save([optimizer.state_dict(), objective.state_dict()], f"loop_{private}.pt".lower())
        optimizer.step(objective)
    return optimizer.solution.tolist()


def tuned_loop(kind):
    """The budget is so ample that today's defaults differ for every algorithm."""
    generator, network = np.random.default_rng(1), dp.Network(nx.cycle_graph(4))
    records = dp.Records.split(network, generator.normal(size=(400, 3)), generator.integers(2, size=400))
    objective = dp.LinearObjective(records, "logistic")
    return dp.make_optimizer(getattr(dp, kind), objective, rounds=8, budget=dp.Budget(200.0)), objective


def write_tuned_loop(kind):
    optimizer, objective = tuned_loop(kind)
    for round_ in range(8):
        if round_ == 4:
            torch.save([optimizer.state_dict(), objective.state_dict()], f"tuned_{kind}.pt")
        optimizer.step(objective)
    return optimizer.solution.tolist()


def arguments(function):
    """Each as name, name=default, *, *args or **options."""
    try:
        bare = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    except (TypeError, ValueError):
        return None
    return [("*" if p.kind is p.KEYWORD_ONLY else "") + str(p) for p in bare]


def public_names():
    found = {}
    for name in dp.__all__:
        value = getattr(dp, name)
        found[name] = arguments(value)
        own = [base for base in getattr(value, "__mro__", ()) if base.__module__.startswith("dptorch")]
        for member in sorted({member for base in own for member in vars(base) if member[0] != "_"}):
            found[f"{name}.{member}"] = arguments(getattr(value, member))
    return found


def seeded_solution(line):
    with tempfile.TemporaryDirectory() as out:
        return read_solution(dp.run(*line.split(), "seed=7", f"out={out}").folder)


def write_lines(path, entries):
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(value)}" for name, value in entries.items())
    Path(path).write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    os.makedirs(sys.argv[1])
    os.chdir(sys.argv[1])
    write_table()
    write_table("large.csv", 600)
    command("schema data.path=large.csv out=public.json")
    write_fleet()
    Path("stored_code.py").write_text(OWN_CODE)
    write_lines("interrupted.json", {name: write_interrupted(name, line) for name, line in INTERRUPTED.items()})
    shutil.copytree("linear", "finished", ignore=shutil.ignore_patterns("checkpoints", "events.*", ".l*"))
    for name in RELEASED:
        write_release(name)
    for name in INTERRUPTED:
        interrupt(Path(name))
    write_lines("estimators.json", {name: write_estimator(name) for name in ESTIMATORS})
    shutil.copy("finished/schema.json", "linear")
    write_lines("loops.json", {f"loop_{private}.pt".lower(): write_own_loop(private) for private in (False, True)})
    write_lines("tuned_loops.json", {kind: write_tuned_loop(kind) for kind in ("DPNewton", "DGD", "DPADMM")})
    write_lines("seeded.json", {line: seeded_solution(line) for line in SEEDED})
    write_lines("names.json", public_names())
    write_lines("modules.json", {n: m for n in dp.__all__ if (m := getattr(getattr(dp, n), "__module__", None))})
    keys = subprocess.run([sys.executable, "-m", "dptorch", "keys"], capture_output=True, check=True).stdout
    Path("keys.txt").write_bytes(keys)
    shutil.rmtree("__pycache__", ignore_errors=True)
