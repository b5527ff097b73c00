"""Rounding never lets a record exceed its clip, in a seeded search over records that are made to provoke it."""

import copy

import pytest
import torch
from stored import rounding as stored
from torch import nn

import dptorch as dp
from dptorch.privacy.gradient_forms import DenseGradients, Scaled
from dptorch.privacy.per_sample_clipping import Clipping
from dptorch.problems.linear.design import DenseDesign
from dptorch.problems.linear.per_sample_gradients import OuterProducts
from dptorch.problems.linear.whitening import ByGram, ByMean, Whitened
from dptorch.problems.neural.ghost.clipping import ghost_gradients
from dptorch.problems.neural.ghost.gradients import EmbeddingGradients, sums_of_outer_products

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
CLIPS = (1e-15, 1e-3, 1.0)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def shares(gradients, rows, clip):
    """Return what the one record of each row adds to the sum, in units of the clip."""
    return Clipping().clipped_sum(gradients, torch.ones(rows, 1, dtype=torch.bool), clip) / clip


def longest_share(gradients, rows):
    return max(float(shares(gradients, rows, clip).norm(dim=1).max()) for clip in CLIPS)


def scales(rows, dtype, axes):
    """Return sizes from the subnormal numbers to the largest ones, evenly in their exponent."""
    reach = 40 if dtype is torch.float32 else 170
    return (10 ** ((2 * torch.rand(rows, *[1] * axes, dtype=torch.float64) - 1) * reach)).to(dtype)


def nearly_cancelling(rows, positions, width, dtype, sign):
    """Return vectors whose second half repeats the first with this sign, to between 1 and 8 digits."""
    half = torch.randn(rows, 1, positions // 2, width, dtype=dtype)
    half[::2] = half[::2, :, :, :1]  # equal entries make all the rounding errors point one way
    return torch.cat([half, sign * half * (1 + 10 ** (-1 - 7 * torch.rand(rows, 1, 1, 1, dtype=dtype)))], dim=2)


@DTYPES
@pytest.mark.parametrize("width", [1, 3, 500])
def test_outer_products_of_any_size_stay_within_the_clip(dtype, width):
    left, right = (torch.randn(2000, 1, 1, size, dtype=dtype) * scales(2000, dtype, 3) for size in (2, width))
    assert longest_share(sums_of_outer_products(left, right), 2000) <= 1


@pytest.mark.slow
@DTYPES
@pytest.mark.parametrize("is_scaled", [False, True])
@pytest.mark.parametrize("positions, width", [(2, 4096), (8, 64), (64, 8)])
def test_positions_that_cancel_stay_within_the_clip(dtype, is_scaled, positions, width):
    left = 1e6 * nearly_cancelling(60, positions, 16, dtype, -1)
    right = nearly_cancelling(60, positions, width, dtype, 1)
    if is_scaled:
        left, right = left * scales(60, dtype, 3), right * scales(60, dtype, 3)
    assert longest_share(sums_of_outer_products(left, right), 60) <= 1


@DTYPES
def test_repeated_tokens_that_cancel_stay_within_the_clip(dtype):
    ids = torch.randint(3, (300, 1, 4)).repeat(1, 1, 2)
    gradients = nearly_cancelling(300, 8, 200, dtype, -1) * scales(300, dtype, 3)
    assert longest_share(EmbeddingGradients(ids, gradients, 3), 300) <= 1


@DTYPES
def test_dense_gradients_and_whole_clients_stay_within_the_clip(dtype):
    values = torch.randn(3000, 1, 5, dtype=dtype) * scales(3000, dtype, 2)
    assert longest_share(DenseGradients([values, values]), 3000) <= 1
    assert max((Clipping().clip_rows(values[:, 0], clip).double() / clip).norm(dim=1).max() for clip in CLIPS) <= 1


def test_millions_of_equal_entries_are_clipped_to_just_below_the_clip():
    values = torch.tensor([0.1, 0.7]).view(2, 1, 1).repeat(1, 1, 4_000_000)
    lengths = shares(DenseGradients([values]), 2, 1.0).norm(dim=1)
    assert 1 - 1e-6 < lengths.min() <= lengths.max() <= 1


@pytest.mark.parametrize("outputs, width", [(1, 1), (1, 4), (3, 4)])
def test_a_linear_models_huge_and_tiny_rows_stay_within_the_clip(outputs, width):
    design = DenseDesign(torch.randn(4000, 1, width).double() * scales(4000, torch.float64, 2)).finite()
    gradients = OuterProducts(torch.randn(4000, outputs, 1) * scales(4000, torch.float64, 2), design, outputs)
    assert longest_share(gradients, 4000) <= 1
    assert longest_share(Scaled(gradients, design.norms.reciprocal().clamp(max=1)), 4000) <= 1


@pytest.mark.parametrize("kind", ["gram", "mean"])
def test_a_row_along_the_direction_that_a_whitening_shrinks_stays_within_the_clip(kind):
    rows = 1e6 * torch.randn(200, 1, 6).double()
    whitening = ByGram(rows.mT @ rows, 0.0, None) if kind == "gram" else ByMean(rows[:, 0], 0.0, 1e12)
    design = DenseDesign(rows)
    plain = OuterProducts(1e3 * torch.randn(200, 1, 1).double(), design, 1)
    assert longest_share(Whitened(plain, whitening.lengths(design), torch.ones(200, 1), whitening.times), 200) <= 1


def test_a_clip_that_underflow_could_exceed_is_refused():
    with pytest.raises(dp.InputError, match="underflow"):
        shares(DenseGradients([torch.ones(1, 1, 2)]), 1, 1e-44)


def shared_layer():
    layer = nn.Linear(48, 48)
    return nn.Sequential(layer, layer)


MODULES = {
    "positions": (lambda: nn.Linear(2048, 16), lambda half: half.expand(-1, -1, 2048)),
    "convolution": (lambda: nn.Conv1d(256, 16, 1), lambda half: half.expand(-1, -1, 256).mT),
    "embedding": (lambda: nn.Embedding(5, 64), lambda half: (half[..., 0].abs() * 5).long() % 5),
    "normalisation": (lambda: nn.LayerNorm(48), lambda half: half * torch.arange(48.0)),
    "shared": (shared_layer, lambda half: half.expand(-1, -1, 48)),
}


@pytest.mark.parametrize("name", MODULES)
@pytest.mark.parametrize("gap", [1.0, 2e-3, 1e-6])
def test_a_module_whose_halves_cancel_gives_the_clipped_gradient_of_float64_autograd(name, gap):
    build, as_features = MODULES[name]
    module = build()
    half = 10 + 10 * torch.rand(12, 2, 1)
    features = as_features(torch.cat([half, half * (1 + gap)], dim=1))
    axis = 2 if name == "convolution" else 1
    slopes = 1e6 * torch.randn_like(module(features)).chunk(2, axis)[0]
    slopes = torch.cat([slopes, -slopes * (1 + gap)], dim=axis)

    def loss(outputs, targets):
        return (outputs * targets).sum()

    objective = dp.ModuleObjective(dp.Records.split(dp.Network(1), features, slopes), module, loss)
    points = objective.point().expand(12, -1)
    gradients = ghost_gradients(objective.model, objective.loss, points, features[:, None], slopes[:, None], 1)
    found = shares(gradients, 12, 1.0)
    assert found.norm(dim=1).max() <= 1
    assert found.norm(dim=1).min() > 0.998

    exact = copy.deepcopy(module).double()
    inputs = features if name == "embedding" else features.double()
    for share, record, slope in zip(found, inputs.split(1), slopes.split(1), strict=True):
        parts = torch.autograd.grad(loss(exact(record), slope), list(exact.parameters()))
        gradient = torch.cat([part.flatten() for part in parts])
        assert (share - gradient / gradient.norm()).norm() < 1e-3 + 1e-6 / gap  # float32 loses what cancels


def resumed(case):
    states, expected = torch.load(stored.FILE, weights_only=True)[case.__name__]
    run = stored.private_run(case)
    for part, state in zip(run, states, strict=True):
        part.load_state_dict(state)
    return run, expected


@pytest.mark.parametrize("case", [stored.huge_record, stored.ragged_targets])
def test_a_stored_run_keeps_the_arithmetic_that_it_began_with(case):
    run, expected = resumed(case)
    torch.testing.assert_close(stored.two_rounds(*run), expected, rtol=0, atol=1e-6)
    assert run[0].state_dict()["privacy"]["edition"] == 2

    new_run = stored.private_run(case)
    stored.two_rounds(*new_run)
    assert (stored.two_rounds(*new_run) - expected).abs().max() > 1e-2


def test_only_a_stored_float32_module_assumes_that_its_clipping_held():
    (optimizer, _), _ = resumed(stored.huge_record)
    assert "round past the clipping norm" in optimizer.mechanism.rules.assumptions[0]
    assert stored.private_run(stored.huge_record)[0].mechanism.rules.assumptions == ()
