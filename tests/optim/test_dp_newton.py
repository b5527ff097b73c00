"""dp_newton, whole agents as the unit, and what a budget alone gives."""

import json
from itertools import count

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from helpers import curve, read_rows, train

import dptorch as dp
from dptorch.privacy.mechanism import GaussianMechanism
from dptorch.privacy.one_off_releases import Reserve

FEATURES = np.random.default_rng(0).normal(size=(1200, 3)) @ [[1, 0.9, 0], [0, 0.1, 0], [0, 0, 1]] + [1, 0, 0]
OWNERS = {"even": np.arange(1200) % 4, "tiled": np.minimum(np.arange(1200) // 5, 3)}


def private(record, loss="squared", owners="even", form=np.asarray, trials=1, seed=0, budget=None, **settings):
    features, targets = FEATURES.copy(), (FEATURES[:, 0] > 1).astype(float)
    features[0], targets[0] = record[:3], record[3]
    records = dp.Records.split(dp.Network(4, trials), form(features), targets, OWNERS[owners])
    objective = dp.LinearObjective(records, loss, classes=2 if loss == "multinomial" else None)
    budget = budget or dp.Budget(1.0)
    return dp.make_optimizer(dp.DPNewton, objective, rounds=2, budget=budget, seed=seed, **settings), objective


@pytest.mark.parametrize("whitening", ["gram", "mean"])
@pytest.mark.parametrize(
    "loss, owners, form", [("squared", "even", np.asarray), ("multinomial", "tiled", sp.csr_array)]
)
@pytest.mark.parametrize(
    "record", [(1e6, -1e6, 0, 1), (0, 0, 1e150, 0), (1e200, 0, 0, 1), (np.nan, 0, 0, 0), (0, 0, 0, 1)]
)
def test_no_record_moves_a_release_past_its_sensitivity(whitening, loss, owners, form, record):
    def sent(record, moments=None):
        optimizer, objective = private(record, loss, owners, form, whitening=whitening)
        network = objective.network
        recorder = network.register_hook(dp.Recorder())
        network.register_hook(lambda m: moments if m.name == whitening else None)
        optimizer.step(objective)
        return optimizer, {m.name: m.payload for m in recorder.view}

    optimizer, first = sent((-3, 2, 1, 1))
    second, mechanism = sent(record, first[whitening])[1], optimizer.mechanism
    bound = 4 if whitening == "gram" else 8**0.5
    assert 0 < (first[whitening] - second[whitening]).norm() <= 2**0.5 * bound * (1 + 1e-9)
    assert (first["g"] - second["g"]).norm() <= mechanism.sensitivity * (1 + 1e-9)


@pytest.mark.slow
def test_the_messages_carry_the_noise_that_the_ledger_charges():
    optimizer, objective = private((0, 0, 0, 0), trials=4000)
    recorder = objective.network.register_hook(dp.Recorder())
    train(optimizer, objective, 2)
    shift = 1 / dp.calibrate(1.0, 1e-5)
    assert float(recorder.view[0].payload.std(1).mean()) == pytest.approx(2**0.5 * 4 / (shift * 0.1**0.5), rel=0.01)
    assert optimizer.mechanism.event.noise_multiplier == pytest.approx((2 / 0.9) ** 0.5 / shift)
    assert 0.999999 < optimizer.mechanism.ledger.epsilon(1e-5) <= 1


def verdict(records, **options):
    seeds = count()

    def run(side, trials):
        return dp.observe(*private(records[side], trials=trials, seed=next(seeds), **options), 2)

    return dp.audit(run, 1.0, 1e-5, runs=2000).verdict


def weaken(monkeypatch, kind):
    if kind == "reserve":
        deviation = Reserve.deviation
        return monkeypatch.setattr(Reserve, "deviation", lambda *given: deviation(*given) / 100)
    monkeypatch.setattr(GaussianMechanism, "_clipped_means", lambda self, sums: sums)


@pytest.mark.slow
@pytest.mark.parametrize(
    "records, fault, options",
    [
        ([(9, 0, 0, 0), (0, 9, 0, 0)], "reserve", {}),
        ([(9, 0, 0, 0), (-9, 0, 0, 0)], "reserve", {"whitening": "mean"}),
        ([(9, 0, 0, 0), (0, 9, 0, 0)], "reserve", {"budget": dp.Budget(1.0, noise="cancelling", coalition=2)}),
        ([(9, 0, 0, 1e6), (9, 0, 0, -1e6)], "clip", {"budget": dp.Budget(1.0, unit="agent")}),
    ],
)
def test_the_audit_passes_each_release_and_catches_a_planted_fault(monkeypatch, records, fault, options):
    assert verdict(records, **options) == "consistent"
    weaken(monkeypatch, fault)
    assert verdict(records, **options) == "refuted"


@pytest.mark.parametrize("batch_size", [None, 30])
def test_all_of_an_agents_records_move_its_release_by_twice_the_clip(batch_size):
    def release(sign):
        targets = np.where(OWNERS["even"] == 0, sign * 1e6, 0.0)
        records = dp.Records.split(dp.Network(4), FEATURES, targets, OWNERS["even"])
        objective = dp.LinearObjective(records, batch_size=batch_size)
        optimizer = dp.FedAvg(objective.parameters(), records.network)
        mechanism = dp.make_private(optimizer, objective, epsilon=1.0, rounds=1, clip=0.3, unit="agent", seed=0)
        assert mechanism.deviation == pytest.approx(0.6 * dp.calibrate(1.0, 1e-5))  # sampling amplifies nothing
        return objective.gradient(objective.weight)

    torch.testing.assert_close((release(1) - release(-1)).norm(dim=1), torch.tensor([0.6, 0, 0, 0]).double())


def test_the_ledger_follows_a_clip_that_was_changed():
    optimizer, objective = private((0, 0, 0, 0), whitening="none")
    optimizer.mechanism.clip *= 10
    train(optimizer, objective, 2)
    expected = dp.tight_epsilon({dp.Gaussian(dp.calibrate(1.0, 1e-5, 2) / 10): 2}, 1e-5)
    assert optimizer.mechanism.ledger.epsilon(1e-5) == pytest.approx(expected)


@pytest.mark.slow
def test_a_budget_alone_picks_an_algorithm_and_says_what_it_chose(run, capsys):
    summary, printed = run("privacy.epsilon=1"), capsys.readouterr().out
    assert summary["algorithm"] == "dp_newton"
    assert summary["privacy"]["noise"]["kind"] == "independent"
    assert all(words in printed for words in ("algorithm=dp_newton", "cancelling would cut", "budget is small"))
    assert curve(summary["out"], "privacy/epsilon")[0][1] > dp.tight_epsilon({dp.Gaussian(3.7307 / 0.1**0.5): 1}, 1e-5)
    assert run("privacy.epsilon=1 problem=hinge data.records=2000")["algorithm"] == "dgd"
    assert "budget is small" not in capsys.readouterr().out
    whole = run("privacy.epsilon=1 privacy.unit=agent")["privacy"]
    assert whole["adjacency"].startswith("all the records")
    assert "100 agents" in capsys.readouterr().out


def test_a_given_step_keeps_its_rule_and_its_clip(run):
    summary = run("algorithm=dgd privacy.epsilon=1 privacy.noise=cancelling algorithm.lr=0.1 rounds=2")
    assert summary["chosen"] == {"decay": 0}
    assert summary["privacy"]["noise"]["clip"] == 1
    assert summary["traffic"]["messages"] == 20


def lost(run, line):
    best, constant = (
        run(f"{line} algorithm=newton privacy.epsilon=null trials=1")[key] for key in ("metrics", "metrics_constant")
    )
    name = "test_mse" if "test_mse" in best else "test_log_loss"
    return lambda more: 100 * (run(f"{line} {more}")["metrics"][name] - best[name]) / (constant[name] - best[name])


@pytest.mark.slow
def test_accuracy_on_adult_from_a_budget_alone(run, shared):
    line = f"problem=logistic data.path={shared}/adult/adult.data data.test_path={shared}/adult/adult.test"
    of = lost(run, f"{line} agents=10 seed=1 privacy.epsilon=1 trials=4 reference=false log_every=200")
    assert of("") < 5
    assert of("privacy.noise=cancelling") < 1.2
    assert of("algorithm=dgd") < 8
    assert of("algorithm=dp_admm") < 8
    keys = "data.categorical=[1,3,5,6,7,8,9,13] data.positive=[>50K]"
    assert of(f"privacy.noise=cancelling data.schema=private {keys}") < 2


@pytest.mark.slow
def test_accuracy_on_fixed_image_features(run, shared):
    summary = run(f"experiment=mnist_edges data.path={shared}/mnist privacy.noise=cancelling seed=1")
    assert summary["metrics"]["test_accuracy"] > 0.955
    run(f"run={summary['out']}/release data.path={shared}/mnist/t10k-images-idx3-ubyte.gz out=p.csv", command="predict")
    assert [row[0] for row in read_rows("p.csv")[1:6]] == list("72104")


def test_edge_features_find_an_edges_direction_and_ignore_other_images():
    images = torch.zeros(2, 1, 28, 28)
    images[0, :, 4:24, 14:], images[1] = 1, torch.rand(28, 28)
    features = dp.EdgeFeatures()(images)
    assert features[0].view(12, 7, 7)[:, 3, 3].argmax() == 0
    assert features.norm(dim=1).tolist() == pytest.approx([1, 1])
    torch.testing.assert_close(dp.EdgeFeatures()(5 * images[:1]), features[:1])


@pytest.mark.slow
def test_the_budget_command_counts_the_gram_matrix(run):
    out = run("algorithm=dp_newton privacy.epsilon=1", command="budget")["out"]
    found, used = json.loads((out / "budget.json").read_text()), run("privacy.epsilon=1")["privacy"]
    assert (found["noise_multiplier"], found["epsilon"]) == (used["noise"]["multiplier"], used["epsilon"])
