import math

import numpy as np
import pytest
import torch
from helpers import train
from scipy import stats

import dptorch as dp
from dptorch.problems.constrained.cloud_examples import cloud_7, cloud_10


def g_7(x):
    return [
        x[0] + x[1] + x[2] - 3,
        x[4] ** 2 + x[5] ** 4 / 12 + x[6] ** 4 / 12 - 20,
        x[2] ** 2 + x[3] + x[5] - 1,
        x[5] ** 2 + x[6] ** 2 - 5,
    ]


def cloud_for(example, trials=1, **options):
    sizes = example.constraints.sizes
    network = dp.Network(len(sizes), trials)
    x = torch.zeros(network.rows, sizes[0]).double()
    optimizer = dp.Cloud([x], network, example.constraints, dp.Box(-10, 10), 50.0, seed=0, **options)
    return optimizer, example.costs.for_rows(torch.arange(len(sizes)).repeat_interleave(trials))


@pytest.mark.parametrize(
    "example, value, multipliers",
    [
        (cloud_7(), 56.526778, [1.8168, 0, 0.6427, 2.7311]),
        (cloud_10(), 6.156442, [2.1476, 0.1251, 0.2006, 0, 0, 0.1956]),
    ],
)
def test_the_reference_solver_finds_the_known_optima(example, value, multipliers):
    optimum = dp.constrained_optimum(example.costs.total, example.constraints)
    assert optimum.value == pytest.approx(value, abs=1e-5)
    np.testing.assert_allclose(optimum.multipliers, multipliers, atol=1e-4)


def test_closed_forms_agree_with_autograd():
    points = torch.rand(5, 7, dtype=torch.float64) * 20 - 10
    general = dp.FunctionConstraints([1] * 7, -10, 10, g_7)
    torch.testing.assert_close(cloud_7().constraints.entries(points), general.entries(points))
    x, costs = torch.randn(10, 2).double(), cloud_10().costs
    torch.testing.assert_close(costs.gradient(x).flatten(), torch.func.grad(costs.total)(x.flatten()))
    linear, square = torch.randn(2, 7).double(), torch.randn(2, 7, 7).double()
    exact = dp.QuadraticConstraints([3, 4], -1, 2, linear, [1, 2], square)
    rule = lambda x: square @ x @ x / 2 + linear @ x + torch.tensor([1, 2])  # noqa: E731
    checked = dp.FunctionConstraints([3, 4], -1, 2, rule, exact.slopes[:2], exact.slopes[2:].view(2, 7, 7))
    torch.testing.assert_close(exact.entries(points), checked.entries(points))
    assert torch.equal(checked.slopes, exact.slopes)  # sampling finds no steeper slope


def test_the_true_lipschitz_constants_exceed_the_published_ones():
    assert torch.linalg.matrix_norm(cloud_7().constraints.slopes[:4], 2) == pytest.approx(472.675, abs=1e-3)
    slopes = cloud_10().constraints.slopes[:6]
    assert [torch.linalg.matrix_norm(slopes, p).item() for p in (1, 2)] == pytest.approx([40, 56.778], abs=1e-3)


def test_a_lipschitz_constant_that_is_too_small_is_refused():
    constraints = dp.FunctionConstraints([1, 1], 0, 1, lambda x: x.exp().sum() - 3, 2.5, 3.0)
    with pytest.raises(dp.InputError, match="^lipschitz is too small for constraint 0"):
        _ = constraints.slopes


def test_rounds_follow_the_published_rule():
    example = cloud_7()
    optimizer, costs = cloud_for(example, lr=0.002)
    x, mu = torch.zeros(7).double(), torch.zeros(4).double()
    for k in range(1, 301):
        gamma, alpha, g = 0.002 * k**-0.52, 0.1 * k**-0.3, lambda x: torch.stack(g_7(x))
        slope = torch.func.grad(example.costs.total)(x) + torch.func.vjp(g, x)[1](mu)[0]
        x, mu = (x - gamma * (slope + alpha * x)).clamp(-10, 10), (mu + gamma * (g(x) - alpha * mu)).relu()
    np.testing.assert_allclose(train(optimizer, costs, 300)[:, 0], x, atol=1e-10)


def test_states_of_different_sizes_reach_the_closed_form():
    constraints = dp.QuadraticConstraints([1, 2], -5, 5, [[1, 1, 1]], [-3])
    x = torch.zeros(2, 2, dtype=torch.float64, requires_grad=True)
    options = {"lr": 0.3, "decay": 0.2, "regularisation": 1e-4, "regularisation_decay": 0.1}
    optimizer = dp.Cloud([x], dp.Network(2), constraints, dp.Box(-5, 5), 10.0, **options)
    found = train(optimizer, lambda: (x - 3).square().sum().backward(), 500)
    np.testing.assert_allclose(found, [[1, 0], [1, 1]], atol=1e-3)
    assert optimizer.multipliers.item() == pytest.approx(4, abs=1e-3)


@pytest.mark.parametrize(
    "noise, law, scale", [("laplace", "laplace", 39.82 / math.log(2)), ("gaussian", "norm", 3.5589 * 56.71)]
)
def test_the_papers_noise_and_its_larger_joint_epsilon(noise, law, scale):
    example = cloud_10()
    optimizer, _ = cloud_for(example, 2000)
    mechanism = optimizer.protect(math.log(2), 0.01, noise=noise, per_stream=True, constants=example.published[noise])
    drawn = mechanism.release(torch.zeros(2000, 126).double())
    assert stats.kstest(drawn[:, :6].flatten() / scale, law).pvalue > 0.01
    assert mechanism.ledger.epsilon(0.01) > math.log(2)


@pytest.mark.parametrize("noise", ["gaussian", "laplace"])
@pytest.mark.parametrize("make", [cloud_7, cloud_10])
def test_no_move_of_one_agent_exceeds_the_tight_ledger(make, noise):
    example = make()
    constraints, size = example.constraints, example.constraints.sizes[0]
    mechanism = cloud_for(example, variant="tight")[0].protect(1.0, 0.05, noise=noise)
    order, generator = 2 if noise == "gaussian" else 1, torch.Generator().manual_seed(0)
    x = 9.99 * torch.randn(5000, constraints.dimension, generator=generator).double().sign()
    agents = torch.randint(len(constraints.sizes), (5000, 1), generator=generator)
    moves = 0.01 * torch.rand(x.shape, generator=generator) * (torch.arange(constraints.dimension) // size == agents)
    change = constraints.entries(x + moves) - constraints.entries(x)
    assert change[:, mechanism.scales == 0].abs().max() == 0
    worst = ((change / mechanism.scales).nan_to_num().norm(order, dim=1) / moves.norm(order, dim=1)).max()
    allowed = 1 / dp.calibrate(1.0, 0.05) if noise == "gaussian" else 1.0
    assert 0.9 * allowed < worst <= allowed * (1 + 1e-6)


@pytest.mark.slow
@pytest.mark.long
def test_the_tight_preset_is_accurate_at_the_joint_budget(run):
    summary = run("experiment=cloud_7 algorithm.variant=tight rounds=50000 trials=10 seed=1")
    assert summary["privacy"]["epsilon"] <= math.log(3)
    assert summary["privacy"]["guarantee"] == "certified"
    assert summary["metrics_median"]["primal_error"] < 0.9
    assert summary["metrics_median"]["dual_error"] < 0.9


def test_bad_slater_points_and_schedules_are_named(refused):
    example = cloud_7()
    with pytest.raises(dp.InputError, match="constraint 3 is 3 there"):
        dp.slater_bound(example.costs.total, example.constraints, [0, 0, 0, -2, 0, 2, 2])
    assert "regularisation_decay < decay" in refused("run experiment=cloud_7 algorithm.decay=0.1")


def test_the_convergence_estimate_bounds_a_simulated_error():
    schedule = {"lr": 0.2, "decay": 0.55, "regularisation": 2.0, "regularisation_decay": 0.1}
    bounds = dp.convergence_estimate(2000, lipschitz=1.0, diameter=2.0, solution_bound=1.0, noise_power=4.0, **schedule)
    generator, z = np.random.default_rng(0), np.ones(4000)
    for k in range(1, 2000):  # the map G(z) = z, whose regularised solutions are all 0
        z = (z - 0.2 * k**-0.55 * (z + 2 * k**-0.1 * z + 2 * generator.normal(size=4000))).clip(-1, 1)
    assert np.mean(z**2) < bounds[-1] < 0.1


def small_cloud(constant=-4.0, box=2.0, bound=10.0):
    constraints = dp.QuadraticConstraints([1, 1], -2, 2, [[0.0, 0.0]], [constant], 2 * torch.eye(2)[None])
    x = torch.zeros(2, 1, dtype=torch.float64, requires_grad=True)
    optimizer = dp.Cloud([x], dp.Network(2), constraints, dp.Box(-box, box), bound, variant="tight")
    optimizer.protect(1.0)
    return optimizer, x


@pytest.mark.parametrize("change, words", [({"constant": -1.0}, "the constraints"), ({"box": 0.1}, "the sets")])
def test_a_private_state_loads_only_into_the_same_problem(change, words):
    state = small_cloud()[0].state_dict()
    small_cloud()[0].load_state_dict(state)
    with pytest.raises(dp.InputError, match=words):
        small_cloud(**change)[0].load_state_dict(state)


def test_a_private_state_keeps_its_bound_through_another_processors_rounding():
    state, rounded = small_cloud()[0].state_dict(), small_cloud(bound=10 + 1e-9)[0]
    rounded.load_state_dict(state)
    assert rounded.multiplier_bound == 10
    with pytest.raises(dp.InputError, match="multiplier_bound"):
        small_cloud(bound=10.1)[0].load_state_dict(state)


def test_a_report_that_is_not_a_number_reaches_no_one_else():
    optimizer, x = small_cloud()
    x.data[0] = torch.nan
    train(optimizer, lambda: x.square().sum().backward(), 3)
    assert optimizer.multipliers.isfinite().all()
    assert x[1].isfinite().all()
