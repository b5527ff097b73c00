"""Private runs whose values have changed since dptorch 2d074af, which wrote their states by running this file."""

import warnings
from pathlib import Path

import torch
from torch import nn

import dptorch as dp

FILE = Path(__file__).parent / "2d074af" / "rounding.pt"


def huge_record(network):
    module = nn.Linear(2, 1, bias=False)
    features = torch.tensor([[1e20, 0.0], [0.0, 1.0], [0.0, 2.0]])
    return dp.Records.split(network, features, torch.tensor([3e24, 1.0, 0.0])), module


def ragged_targets(network):
    shapes = [(6,), (2, 3), (6,), (1,), (6,), (2, 3), (2, 3), (6,)]
    rows = [(torch.arange(4.0).roll(place), torch.full(shape, float(place))) for place, shape in enumerate(shapes)]
    return dp.Records.from_dataset(network, Rows(rows)), nn.Linear(4, 6)


class Rows(torch.utils.data.Dataset):
    def __init__(self, rows):
        self.rows = rows

    def __len__(self):
        return len(self.rows)

    def __getitem__(self, place):
        return self.rows[place]


def private_run(case):
    network = dp.Network(1)
    records, module = case(network)
    for weight in module.parameters():
        nn.init.constant_(weight, 0.1)
    objective = dp.ModuleObjective(records, module, nn.functional.mse_loss, seed=0)
    optimizer = dp.FedAvg(objective.parameters(), network, lr=0.5)
    dp.make_private(optimizer, objective, rounds=4, noise_multiplier=0.1, clip=1.0, seed=0)
    return optimizer, objective


def two_rounds(optimizer, objective):
    with warnings.catch_warnings(action="ignore"):
        for _ in range(2):
            optimizer.step(objective)
    return optimizer.solution.clone()


if __name__ == "__main__":
    stored = {}
    for case in (huge_record, ragged_targets):
        run = private_run(case)
        two_rounds(*run)
        stored[case.__name__] = ([part.state_dict() for part in run], two_rounds(*run))
    torch.save(stored, FILE)
