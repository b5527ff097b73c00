"""python -m benchmarks.ports [FOLDER] sets the two ports of docs/migrating.md beside Opacus and plain FedAvg.

With a folder that has MNIST's test images it trains a CNN on those, and otherwise the page's module on small digits.
"""

import copy
import sys
import warnings
from typing import Any

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, random_split

import dptorch as dp
from dptorch._utils.limits import DEFAULT_LIMITS
from dptorch.data.vision import image_dataset
from dptorch.problems.models import cnn

DP_SGD = {"epochs": 10, "batch_size": 64, "lr": 0.1, "noise_multiplier": 1.0, "clip": 1.0}
FEDAVG = {"agents": 10, "clients": 5, "rounds": 10, "local_epochs": 2, "batch_size": 32, "lr": 0.03}
LOCAL_MOMENTUM = 0.9
SEEDS = 5


def one_epoch(module: nn.Module, optimizer: Any, loader: Any) -> None:
    for inputs, labels in loader:
        optimizer.zero_grad()
        nn.functional.cross_entropy(module(inputs), labels).backward()
        optimizer.step()


def by_opacus(module: nn.Module, train_set: Any) -> nn.Module:
    from opacus import PrivacyEngine

    module = copy.deepcopy(module)
    module, optimizer, loader = PrivacyEngine().make_private(
        module=module,
        optimizer=torch.optim.SGD(module.parameters(), DP_SGD["lr"]),
        data_loader=DataLoader(train_set, DP_SGD["batch_size"]),
        noise_multiplier=DP_SGD["noise_multiplier"],
        max_grad_norm=DP_SGD["clip"],
    )
    for _ in range(DP_SGD["epochs"]):
        one_epoch(module, optimizer, loader)
    return module


def by_plain_fedavg(module: nn.Module, train_set: Any) -> nn.Module:
    module = copy.deepcopy(module)
    parts = random_split(train_set, [1 / FEDAVG["agents"]] * FEDAVG["agents"])
    for _ in range(FEDAVG["rounds"]):
        states = []
        for number in torch.randperm(len(parts))[: FEDAVG["clients"]]:
            client = copy.deepcopy(module)
            optimizer = torch.optim.SGD(client.parameters(), FEDAVG["lr"], LOCAL_MOMENTUM)
            for _ in range(FEDAVG["local_epochs"]):
                one_epoch(client, optimizer, DataLoader(parts[number], FEDAVG["batch_size"], shuffle=True))
            states.append(client.state_dict())
        module.load_state_dict({name: torch.stack([state[name] for state in states]).mean(0) for name in states[0]})
    return module


def dp_sgd_by_fit(module: nn.Module, train_set: Any) -> nn.Module:
    as_in_opacus = {"algorithm": "curator", "agents": 1, "adjacency": "add_remove", "average": 0}
    return dp.fit(module, train_set, test_fraction=0, log_every=10**6, **as_in_opacus, **DP_SGD).model


def fedavg_by_fit(module: nn.Module, train_set: Any) -> nn.Module:
    return dp.fit(module, train_set, test_fraction=0, log_every=10**6, local_momentum=LOCAL_MOMENTUM, **FEDAVG).model


def problem(folder: str | None) -> tuple[nn.Module, TensorDataset]:
    if folder is None:
        digits = load_digits()
        images = TensorDataset(torch.tensor(digits.data / 8 - 1).float(), torch.tensor(digits.target))
        return nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10)), images
    mnist = image_dataset("mnist", folder, 0.0, 0, DEFAULT_LIMITS, None)
    return cnn(mnist.shape, 10), TensorDataset(torch.as_tensor(mnist.features), torch.as_tensor(mnist.targets).long())


@torch.no_grad()
def accuracy(module: nn.Module, test_set: Any) -> float:
    inputs, labels = test_set[:]
    return float((module.eval()(inputs).argmax(1) == labels).float().mean())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for way in (by_opacus, dp_sgd_by_fit, by_plain_fedavg, fedavg_by_fit):
        found = []
        for seed in range(SEEDS):
            torch.manual_seed(seed)
            start, records = problem(sys.argv[1] if sys.argv[1:] else None)
            training, test = random_split(records, [0.8, 0.2])
            found.append(accuracy(way(start, TensorDataset(*training[:])), test))
        print(f"{way.__name__}: {np.mean(found):.3f} ± {np.std(found, ddof=1):.3f}", flush=True)
