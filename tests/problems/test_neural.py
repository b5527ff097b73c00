import copy
import gzip

import networkx as nx
import numpy as np
import pytest
import torch
from helpers import read_rows, train
from torch import nn
from torch.nn.functional import cross_entropy

import dptorch as dp
from dptorch.problems.models import cnn, mlp


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell, self.head = nn.LSTM(16, 4, batch_first=True), nn.Linear(4, 3)

    def forward(self, images):
        return self.head(self.cell(images[:, 0])[0][:, -1])


MODULES = {
    "cnn": lambda: cnn((1, 16, 16), 3),
    "mlp": lambda: mlp((1, 16, 16), 3),
    "strided": lambda: nn.Sequential(nn.Conv2d(1, 2, (3, 5), 2, (1, 2), bias=False), nn.Flatten(), nn.Linear(128, 3)),
    "normalised": lambda: nn.Sequential(nn.Conv2d(1, 2, 9), nn.GroupNorm(1, 2), nn.Flatten(), nn.Linear(128, 3)),
    "recurrent": Recurrent,
}


def images(count=11):
    generator = torch.Generator().manual_seed(0)
    return torch.randn(count, 1, 16, 16, generator=generator), torch.randint(3, (count,), generator=generator)


@pytest.mark.parametrize("name", MODULES)
@pytest.mark.parametrize("agents", [1, 3])
@pytest.mark.parametrize("clip", [None, 0.7])
def test_gradients_match_autograd_on_each_record(name, agents, clip):
    module, (features, targets), network = MODULES[name](), images(), dp.Network(nx.path_graph(agents))
    expected = 0
    for feature, target in zip(features[1:], targets[1:], strict=True):
        parts = torch.autograd.grad(cross_entropy(module(feature[None]), target[None]), list(module.parameters()))
        gradient = nn.utils.parameters_to_vector([part.contiguous() for part in parts])
        expected += gradient * (min(1, clip / gradient.norm()) if clip else 1)
    features[0] = torch.nan  # a private run takes it as zero
    start = 0 if clip else 1
    objective = dp.ModuleObjective(dp.Records.split(network, features[start:], targets[start:]), module, cross_entropy)
    objective.chunk = 3
    if clip:
        dp.make_private(dp.DGD(objective.parameters(), network), objective, rounds=1, noise_multiplier=1e-9, clip=clip)
    torch.testing.assert_close(
        objective.gradient(objective.point()).mean(0), expected / (11 - start), atol=1e-5, rtol=0
    )


def test_one_agent_trains_the_plain_module_as_sgd_does():
    module, (features, targets), network = mlp((1, 16, 16), 3), images(), dp.Network(nx.empty_graph(1))
    twin = copy.deepcopy(module)
    objective = dp.ModuleObjective(dp.Records.split(network, features, targets), module, cross_entropy)
    train(dp.DGD(objective.parameters(), network, 0.1, decay=0), objective, 5)
    sgd = torch.optim.SGD(twin.parameters(), 0.1)
    for _ in range(5):
        sgd.zero_grad()
        cross_entropy(twin(features), targets).backward()
        sgd.step()
    torch.testing.assert_close(module.state_dict(), twin.state_dict())


def test_batch_norm_trains_but_is_refused_in_a_private_run():
    module, network = nn.Sequential(nn.Flatten(), nn.BatchNorm1d(256), nn.Linear(256, 3)), dp.Network(nx.path_graph(2))
    objective = dp.ModuleObjective(dp.Records.split(network, *images()), module, cross_entropy)
    with pytest.raises(dp.InputError, match="GroupNorm"):
        dp.make_private(dp.DGD(objective.parameters(), network), objective, rounds=1, epsilon=1.0)
    optimizer = dp.DGD(objective.parameters(), network)
    train(optimizer, objective, 2)
    assert objective.module_state(optimizer.solution.mean(0))["1.num_batches_tracked"] == 2


def test_a_users_own_model_and_data(run, work):
    (work / "own_code.py").write_text(
        "import torch\n"
        "def net(width):\n"
        "    return torch.nn.Sequential(torch.nn.Linear(2, width), torch.nn.Tanh(), torch.nn.Linear(width, 2))\n"
        "def points():\n"
        "    x = torch.randn(400, 2, generator=torch.Generator().manual_seed(0))\n"
        "    return torch.utils.data.TensorDataset(x, (x.prod(1) > 0).long())\n"
    )
    line = "problem._target_=own_code.net problem.args.width=16 data._target_=own_code.points"
    summary = run(f"{line} algorithm=fedavg algorithm.local_steps=3 algorithm.lr=0.5 rounds=80 out=fit")
    assert summary["metrics"]["test_accuracy"] > 0.9
    module = __import__("own_code").net(16)
    module.load_state_dict(torch.load("fit/model.pt", weights_only=True))
    assert module(torch.tensor([[1.0, 1.0], [1.0, -1.0]])).argmax(1).tolist() == [1, 0]
    (work / "new.csv").write_text("1,1\n1,-1\n")
    run("run=fit data.path=new.csv out=new.out.csv", command="predict")
    assert [row[0] for row in read_rows(work / "new.out.csv")] == ["prediction", "1", "0"]


def test_images_from_a_local_folder(run, work):
    labels = np.arange(200, dtype=np.uint8) % 10
    pixels = np.repeat(np.arange(28) // 2 == labels[:, None], 28, axis=1).astype(np.uint8) * 255
    sizes = b"".join(size.to_bytes(4) for size in (200, 28, 28))
    (work / "t10k-images-idx3-ubyte.gz").write_bytes(gzip.compress(b"\0\0\x08\x03" + sizes + pixels.tobytes()))
    (work / "t10k-labels-idx1-ubyte").write_bytes(b"\0\0\x08\x01" + sizes[:4] + labels.tobytes())
    assert run("experiment=mnist_mlp data.path=. agents=2 rounds=30 seed=0 out=fit")["metrics"]["test_accuracy"] == 1
    run("run=fit data.path=t10k-images-idx3-ubyte.gz out=digits.csv", command="predict")
    assert [int(row[0]) for row in read_rows(work / "digits.csv")[1:]] == labels.tolist()


@pytest.mark.slow
def test_multinomial_regression_on_digits(run):
    summary = run(
        "problem=multinomial data=digits algorithm=aug_dgm rounds=400 data.partition=dirichlet reference=false"
    )
    assert summary["metrics"]["test_accuracy"] > 0.93


def test_a_layer_that_rewrites_its_weights_is_refused_in_a_private_run():
    module, network = nn.Sequential(nn.Embedding(6, 3, max_norm=1.0), nn.Flatten()), dp.Network(1)
    records = dp.Records.split(network, torch.arange(6)[:, None], torch.arange(6) % 3)
    objective = dp.ModuleObjective(records, module, cross_entropy)
    with pytest.raises(dp.InputError, match="max_norm"):
        dp.make_private(dp.FedAvg(objective.parameters(), network), objective, rounds=1, epsilon=1.0)


def test_private_dropout_follows_the_mechanisms_key_and_not_torchs_seed():
    def gradient(key, torch_seed):
        torch.manual_seed(0)
        module, network = nn.Sequential(nn.Flatten(), nn.Dropout(), nn.Linear(256, 3)), dp.Network(1)
        objective = dp.ModuleObjective(dp.Records.split(network, *images()), module, cross_entropy)
        dp.make_private(
            dp.FedAvg(objective.parameters(), network), objective, rounds=1, noise_multiplier=1e-9, seed=key
        )
        torch.manual_seed(torch_seed)
        return objective.gradient(objective.point())

    assert torch.equal(gradient(1, 1), gradient(1, 2))
    assert (gradient(1, 1) - gradient(2, 1)).norm() > 0.05


def test_class_weights_multiply_a_records_loss():
    module, (features, targets) = mlp((1, 16, 16), 3), images()
    loss = nn.CrossEntropyLoss(torch.tensor([1.0, 5.0, 50.0]))
    objective = dp.ModuleObjective(dp.Records.split(dp.Network(1), features, targets), module, loss)
    expected = cross_entropy(module(features), targets, loss.weight, reduction="none").mean()
    torch.testing.assert_close(objective.values(objective.point()[None])[0, 0], expected)


def test_admm_trains_a_float32_network(run):
    summary = run("problem=mlp data=digits algorithm=admm rounds=5 algorithm.inner_steps=20")
    assert summary["metrics"]["test_accuracy"] > 0.8


class Remembering(nn.Module):
    def __init__(self, keeps):
        super().__init__()
        self.line, self.keeps, self.first, self.seen = nn.Linear(1, 1, bias=False), keeps, None, []
        self.total = torch.zeros(())
        self.register_buffer("late", None)
        nn.init.zeros_(self.line.weight)

    def forward(self, x):
        value = x.mean().item()
        self.first = value if self.first is None else self.first
        self.late = torch.tensor(value) if self.late is None else self.late
        self.seen.append(value)
        self.total += value
        return self.line(
            x - {"first": self.first, "late": self.late, "seen": self.seen[0], "total": self.total}[self.keeps]
        )


def released(module, features, targets):
    network = dp.Network(1)
    objective = dp.ModuleObjective(dp.Records.split(network, features, targets), module, nn.functional.l1_loss)
    mechanism = dp.make_private(dp.FedAvg(objective.parameters(), network), objective, rounds=1, epsilon=1.0, seed=1)
    return objective.gradient(objective.point()).item() / mechanism.sensitivity


@pytest.mark.parametrize("keeps", ["first", "late", "seen", "total"])
def test_a_layer_cannot_carry_one_record_into_the_others(keeps):
    first, second = (released(Remembering(keeps), torch.eye(20, 1) * value, torch.ones(20)) for value in (5, -5))
    assert abs(first - second) <= 1


def test_half_precision_is_refused_in_a_private_run():
    with pytest.raises(dp.InputError, match="bfloat16"):
        released(nn.Linear(1, 1).bfloat16(), torch.ones(9, 1), torch.ones(9))
    with pytest.raises(dp.InputError, match="autocast"), torch.autocast("cpu"):
        released(nn.Linear(1, 1), torch.ones(9, 1), torch.ones(9))


def test_only_torchs_own_layers_are_trusted_and_lazy_ones_see_no_record(run, work):
    (work / "own_layers.py").write_text(
        "from torch import nn, zeros\n"
        "class Peak(nn.Module):\n"
        "    def __init__(self):\n"
        "        super().__init__()\n"
        "        self.register_buffer('peak', zeros(()))\n"
        "    def forward(self, x):\n"
        "        self.peak = self.peak.maximum(x.abs().max().detach())\n"
        "        return x\n"
        "def lazy():\n"
        "    return nn.Sequential(Peak(), nn.LazyLinear(1))\n"
        "def stock():\n"
        "    return nn.Sequential(nn.LazyLinear(4), nn.LayerNorm(4), nn.Linear(4, 1))\n"
    )
    line = "algorithm=fedavg problem.loss=mse_loss privacy.epsilon=1 rounds=2 problem._target_=own_layers"
    (of_stock_layers,) = run(f"{line}.stock")["privacy"]["assumptions"]
    assert "weights" in of_stock_layers
    assert set(run(f"{line}.lazy out=lazy")["privacy"]["assumptions"]) > {of_stock_layers}
    assert torch.load("lazy/model.pt")["0.peak"] == 0


def test_a_private_state_saved_after_an_evaluation_continues():
    def fresh():
        module, network = nn.Sequential(nn.Flatten(), nn.Dropout(), nn.Linear(256, 3)), dp.Network(1)
        objective = dp.ModuleObjective(dp.Records.split(network, *images()), module, cross_entropy)
        optimizer = dp.FedAvg(objective.parameters(), network)
        dp.make_private(optimizer, objective, rounds=4, epsilon=1.0)
        return optimizer, objective

    (first, objective), (second, other) = fresh(), fresh()
    train(first, objective, 2)
    objective.module.eval()
    second.load_state_dict(first.state_dict())
    other.load_state_dict(objective.state_dict())
    assert not objective.module.training
    objective.module.train()
    assert np.array_equal(train(first, objective, 2), train(second, other, 2))
