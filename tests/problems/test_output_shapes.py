"""A module trains as in plain torch when its outputs and its targets differ in shape."""

import copy
import math

import pytest
import torch
from problems.zoo import Own
from torch import nn
from torch.nn import functional as F

import dptorch as dp

COUNT = 12
CLIP = 0.3
RUNS = pytest.mark.parametrize("agents, clip", [(1, None), (3, None), (1, CLIP), (3, CLIP)])


def module_with_outputs(*shape):
    return nn.Sequential(nn.Linear(4, math.prod(shape)), nn.Unflatten(1, shape))


def squared_error(outputs, targets):
    return (outputs - targets).square().mean()


def gradient_of_dptorch(module, loss, features, targets, agents, clip):
    objective = dp.ModuleObjective(dp.Records.split(dp.Network(agents), features, targets), module, loss)
    if clip:
        optimizer = dp.FedAvg(objective.parameters(), objective.network)
        dp.make_private(optimizer, objective, rounds=1, noise_multiplier=1e-9, clip=clip)
    return objective.gradient(objective.point()).mean(0)


def gradient_of_torch(module, loss, features, targets, clip):
    """Return the mean of the records' clipped gradients, from a loop over batches of one."""
    module = copy.deepcopy(module)
    total = 0
    for feature, target in zip(features.split(1), targets.split(1), strict=True):
        parts = torch.autograd.grad(loss(module(feature), target), list(module.parameters()))
        gradient = torch.cat([part.flatten() for part in parts])
        if clip:
            gradient *= min(1, clip / gradient.norm())
        total += gradient
    return total / len(features)


@pytest.mark.slow
@RUNS
@pytest.mark.parametrize("output_shape, target_shape", [((6,), (2, 3)), ((2, 3), (6,)), ((2, 3), (3, 2))])
@pytest.mark.parametrize(
    "loss", [F.mse_loss, nn.BCEWithLogitsLoss(reduction="sum"), F.cross_entropy, nn.PoissonNLLLoss(), squared_error]
)
def test_a_target_takes_the_shape_of_an_output_with_as_many_values(loss, output_shape, target_shape, agents, clip):
    module = module_with_outputs(*output_shape)
    features = torch.randn(COUNT, 4)
    targets = torch.rand(COUNT, *target_shape)
    expected = gradient_of_torch(module, loss, features, targets.view(COUNT, *output_shape), clip)
    if not clip and getattr(loss, "reduction", None) == "sum":  # over an agent's batch, as in torch
        expected *= COUNT / agents
    torch.testing.assert_close(gradient_of_dptorch(module, loss, features, targets, agents, clip), expected)


@RUNS
@pytest.mark.parametrize("output_shape, target_shape", [((3,), ()), ((1,), (3,)), ((2, 4), (4,))])
def test_a_regression_loss_broadcasts_within_each_record_and_warns(output_shape, target_shape, agents, clip):
    module = module_with_outputs(*output_shape)
    features = torch.randn(COUNT, 4)
    targets = torch.rand(COUNT, *target_shape)
    with pytest.warns(UserWarning, match="broadcasting"):
        gradient = gradient_of_dptorch(module, F.mse_loss, features, targets, agents, clip)
    torch.testing.assert_close(gradient, gradient_of_torch(module, squared_error, features, targets, clip))


@RUNS
def test_a_loss_that_pairs_the_shapes_itself_gets_its_target_as_it_is(agents, clip):
    def transposing(outputs, targets):
        return F.mse_loss(outputs.mT, targets)

    module = module_with_outputs(2, 3)
    features = torch.randn(COUNT, 4)
    targets = torch.rand(COUNT, 3, 2)
    expected = gradient_of_torch(module, transposing, features, targets, clip)
    torch.testing.assert_close(gradient_of_dptorch(module, transposing, features, targets, agents, clip), expected)


@pytest.mark.parametrize("count", [2, COUNT], ids=["loop", "ghost clipping"])
def test_a_squeezed_output_with_one_position_fits_its_label(count):
    plain = module_with_outputs(3, 1)
    squeezing = Own(lambda module, x: module.plain(x).squeeze(0), plain=plain)
    features = torch.randn(count, 4)
    labels = torch.randint(3, (count, 1))
    expected = gradient_of_torch(plain, F.cross_entropy, features, labels, CLIP)
    torch.testing.assert_close(gradient_of_dptorch(squeezing, F.cross_entropy, features, labels, 1, CLIP), expected)


def test_an_output_is_never_paired_with_another_records_target():
    records_last = Own(lambda module, x: module.line(x).T, line=nn.Linear(4, 3))
    with pytest.raises(ValueError, match="the outputs have shape"):
        gradient_of_dptorch(records_last, F.mse_loss, torch.randn(COUNT, 4), torch.rand(COUNT, 3), 1, None)


@RUNS
def test_shapes_that_cannot_be_paired_are_refused(agents, clip):
    with pytest.raises(ValueError, match="the outputs have shape"):
        gradient_of_dptorch(nn.Linear(4, 5), F.mse_loss, torch.randn(COUNT, 4), torch.rand(COUNT, 2, 3), agents, clip)


def test_the_command_line_refuses_outputs_that_would_broadcast(refused, work):
    (work / "three_outputs.py").write_text("from torch import nn\ndef net():\n    return nn.LazyLinear(3)\n")
    assert "do not fit" in refused("run algorithm=fedavg problem.loss=mse_loss problem._target_=three_outputs.net")
