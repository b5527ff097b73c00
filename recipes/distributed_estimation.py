"""Sensors on a ring estimate one vector: error against rounds and against bytes, for the seven gradient methods."""

from common import finish, new_figure, run, save

figure, ((by_round, by_bytes),) = new_figure(1, 2)
for algorithm in ("dgd", "diging", "aug_dgm", "extra", "push_pull", "pdg_ds", "pdg_nds"):
    history = run(f"algorithm={algorithm} problem=ridge agents=6 data.features=4 rounds=1500").history
    rounds, errors = history["metrics/normalized_error"]
    by_round.plot(rounds, errors, label=algorithm)
    by_bytes.plot(history["traffic/bytes"][1], errors)
finish(by_round, "round", "normalized error", yscale="log", ylim=(1e-20, 10))
finish(by_bytes, "bytes sent", "normalized error", xscale="log", yscale="log", ylim=(1e-20, 10))
save(figure, "distributed_estimation")
