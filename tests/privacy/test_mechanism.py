import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from helpers import PRIVATE_METHODS, solution, train
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import dptorch as dp

EXTREMES = st.sampled_from([0.0, 1.0, -7.0, 1e-200, 1e8, -1e150, 1e300, np.nan, np.inf])


def private(kind, features, targets, trials=1, loss="squared", batch_size=None, owners=None, settings=None, **budget):
    network = dp.Network(nx.cycle_graph(4), trials)
    records = dp.Records.split(network, features, targets, owners)
    classes = 3 if loss == "multinomial" else None
    objective = dp.LinearObjective(records, loss, batch_size=batch_size, classes=classes)
    optimizer = kind(objective.parameters(), network, **(settings or {}))
    budget = {"rounds": 3, "noise_multiplier": 2.0, "clip": 0.5, "seed": 0} | budget
    return optimizer, objective, dp.make_private(optimizer, objective, **budget)


def test_the_messages_of_dp_admm_carry_the_calibrated_noise(regression):
    optimizer, objective, _ = private(dp.DPADMM, *regression, 4000, settings={"lr": 3.0, "rho": 0.1})
    recorder = optimizer.network.register_hook(dp.Recorder())
    optimizer.step(objective)
    sent = recorder.view[0].contents()
    noise = (sent - sent.mean(1, keepdim=True)) / (2.0 * 2 * 0.5 / (83 / 4 * (0.1 + 1 / 3)))
    by_coordinate = noise.transpose(0, 1).flatten(1).T
    assert np.abs(np.cov(by_coordinate) - np.eye(28)).max() < 0.08
    assert stats.kstest(noise.flatten(), "norm").pvalue > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("kind, form", [(dp.DGD, np.asarray), (dp.DGD, sp.csr_array), (dp.DPDZOA, np.asarray)])
@pytest.mark.parametrize("loss", ["squared", "logistic", "hinge", "multinomial"])
@given(st.integers(0, 11), st.lists(EXTREMES, min_size=4, max_size=4), EXTREMES, st.booleans())
def test_replacing_a_record_moves_a_release_by_at_most_the_sensitivity(kind, form, loss, row, record, target, label):
    generator, releases = np.random.default_rng(row), []
    features, targets = generator.normal(size=(12, 4)) * 10, generator.integers(0, 2, 12).astype(float)
    owners = [0] * 6 + [1, 1, 1, 2, 2, 3]
    for _ in range(2):
        optimizer, objective, mechanism = private(kind, form(features), targets, loss=loss, owners=owners)
        objective.weight += 0.1
        release = mechanism.release
        mechanism.release = lambda *arguments, release=release: releases.append(release(*arguments)) or releases[-1]
        optimizer.step(objective)
        features[row], targets[row] = record, target if loss == "squared" or np.isnan(target) else label
    assert mechanism.sensitivity == pytest.approx(2 * 0.5 * 4 / 12)
    assert (releases[0] - releases[1]).norm() <= mechanism.sensitivity * (1 + 1e-12)


def test_clipping_matches_a_loop_over_records(regression):
    features, targets = regression
    targets[:3] = 0  # zero gradients stay zero
    _, objective, _ = private(dp.DGD, features, targets, noise_multiplier=1e-12, clip=4.0)
    gradients = -targets[:, None] * np.column_stack([features, np.ones(83)])
    expected = np.mean([g * min(1, 4 / np.linalg.norm(g)) if g.any() else g for g in gradients], axis=0)
    np.testing.assert_allclose(objective.gradient(objective.weight).mean(0), expected, atol=1e-9)


def test_the_sampler_is_poisson_at_the_ledgers_rate_and_divides_by_a_constant():
    _, objective, mechanism = private(
        dp.DGD, np.zeros((40, 1)), np.full(40, -9.0), 5000, batch_size=1, noise_multiplier=1e-9
    )
    sizes = (objective.gradient(objective.weight)[:, 1] / 0.5).numpy()
    assert np.abs(sizes - sizes.round()).max() < 1e-6
    assert list(mechanism.ledger.releases(0)) == [dp.Gaussian(1e-9, 0.1)]
    shares = np.bincount(sizes.round().astype(int))[:4] / len(sizes)
    np.testing.assert_allclose(shares, stats.binom.pmf(range(4), 10, 0.1), atol=0.01)
    assert np.all(sizes != 0)  # an empty batch has its noise too


@pytest.mark.parametrize("kind", PRIVATE_METHODS)
def test_the_budget_is_spent_exactly_and_not_exceeded(regression, kind):
    settings = {kind.traits.releases: 4} if isinstance(kind.traits.releases, str) else None
    optimizer, objective, mechanism = private(kind, *regression, settings=settings, noise_multiplier=None, epsilon=1.0)
    train(optimizer, objective, 3)
    assert sum(mechanism.ledger.releases(0).values()) == (12 if settings else 3) + len(mechanism.reserve.events)
    assert 0.999 < mechanism.ledger.epsilon(1e-5) <= 1
    with pytest.raises(dp.BudgetExceeded):
        optimizer.step(objective)


def test_what_would_bypass_the_mechanism_is_refused(regression):
    optimizer, objective, _ = private(dp.DGD, *regression)
    with pytest.raises(dp.InputError, match="only through its mechanism"):
        optimizer.step(lambda: None)
    with pytest.raises(dp.InputError, match="once"):
        dp.make_private(optimizer, objective, rounds=1, epsilon=1.0)
    with pytest.raises(dp.InputError, match="cancel"):
        private(dp.DGD, *regression, clip=0.6)[0].load_state_dict(optimizer.state_dict())
    for kind in (dp.ADMM, dp.DZOA):
        with pytest.raises(dp.InputError, match="cannot take a privacy budget"):
            private(kind, *regression)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["dp_admm", "dp_dzoa", "extra", "curator"])
def test_private_defaults_do_not_depend_on_the_data(run, work, regression, algorithm):
    chosen = []
    for scale in (1, 50):
        np.savetxt("table.csv", np.column_stack(regression) * scale, delimiter=",")
        chosen.append(
            run(f"algorithm={algorithm} data.path=table.csv data.scale=none privacy.epsilon=1 rounds=2")["chosen"]
        )
    assert chosen[0] == chosen[1]
    assert chosen[0] != {}


def test_unseeded_runs_differ_and_keep_their_keys_in_the_checkpoints(run):
    first, second = (run("algorithm=dgd privacy.epsilon=1 rounds=2") for _ in range(2))
    assert first["privacy"]["noise_source"] == "secure"
    assert first["metrics"] != second["metrics"]
    state = torch.load(next((first["out"] / "checkpoints").glob("*.pt")), weights_only=True)
    key = bytes(state["optimizer"]["privacy"]["noise"]["key"].tolist())
    public = b"".join(file.read_bytes() for file in first["out"].iterdir() if file.is_file())
    assert key not in public
    assert key.hex().encode() not in public


@pytest.mark.slow
def test_runs_that_share_a_seed_but_not_a_budget_have_unrelated_noise(run):
    np.savetxt("table.csv", np.random.default_rng(0).normal(size=(20, 300)))
    line = "algorithm=dgd agents=1 data.path=table.csv rounds=1 seed=1 problem.l1=0 reference=false privacy.epsilon"
    first, second = (solution(run(f"{line}={epsilon}")["out"]) for epsilon in (0.1, 0.2))
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.3


def test_a_private_state_does_not_load_beside_other_records_or_settings(regression):
    features, targets = regression
    state = private(dp.DPADMM, features, targets)[0].state_dict()
    with pytest.raises(dp.InputError, match="differs in: records"):
        private(dp.DPADMM, features, np.append(targets[:-1], 0))[0].load_state_dict(state)
    with pytest.raises(dp.InputError, match="differs in: rho"):
        private(dp.DPADMM, features, targets, settings={"rho": 0.2})[0].load_state_dict(state)


def test_a_loaded_private_state_does_not_step_from_other_parameters(regression):
    first, objective = private(dp.DGD, *regression)[:2]
    first.step(objective)
    second, forgotten = private(dp.DGD, *regression)[:2]
    second.load_state_dict(first.state_dict())
    with pytest.raises(dp.InputError, match="the parameters"):
        second.step(forgotten)
    forgotten.load_state_dict(objective.state_dict())
    first.step(objective)
    second.step(forgotten)
    assert torch.equal(first.solution, second.solution)
