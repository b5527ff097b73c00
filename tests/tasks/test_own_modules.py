"""A run takes a user's targets and outputs as they are."""

import numpy as np
import pytest
import torch
from helpers import read_rows

import dptorch as dp

CODE = """
import torch
from torch import nn
from torch.nn import functional as F

def blobs(k=3):
    generator = torch.Generator().manual_seed(0)
    y = torch.randint(k, (200,), generator=generator)
    return 4 * torch.eye(6)[y] + torch.randn(200, 6, generator=generator), y

def gaps(): return blobs()[0], torch.tensor([3, 5, 8])[blobs()[1]]
def ignored(): return blobs()[0], blobs()[1].masked_fill(torch.arange(200) % 2 == 0, -100)
def soft(): return blobs()[0], 0.9 * F.one_hot(blobs()[1]) + 0.1 / 3
def several(): return blobs()[0], F.one_hot(blobs()[1]).float()
def two(): return blobs(2)
def sentences(): return [(torch.arange(k % 4 + 2) + k % 3, (torch.arange(k % 4 + 2) + k % 3) % 3) for k in range(60)]
def named(): return [{"values": x, "labels": y} for x, y in zip(*blobs())]

def line(outputs): return nn.Linear(6, outputs)
def ten(): return nn.Linear(6, 10)
def sigmoid(): return nn.Sequential(nn.Linear(6, 1), nn.Sigmoid())
def brier(outputs, targets): return 4 * F.mse_loss(outputs, targets)
def of_logits(outputs, targets): return F.cross_entropy(outputs["logits"], targets)

class Tagger(nn.Embedding):
    def __init__(self, outputs): super().__init__(9, outputs)
    def forward(self, x): return 3 * super().forward(x).mT

class Named(nn.Linear):
    def __init__(self): super().__init__(6, 3)
    def forward(self, values): return {"logits": super().forward(values)}
"""


@pytest.fixture
def own(run, work):
    (work / "own_things.py").write_text(CODE)
    return lambda data, module, more="": run(
        "algorithm=fedavg rounds=60 seed=0 log_every=60 "
        f"data._target_=own_things.{data} problem._target_=own_things.{module} {more}"
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "data, module, more",
    [
        ("ignored", "line", ""),
        ("soft", "line", ""),
        ("several", "line", "problem.loss=binary_cross_entropy_with_logits"),
        ("two", "sigmoid", "problem.loss=binary_cross_entropy"),
        ("two", "sigmoid", "problem.loss=own_things.brier problem.task=binary"),
        ("sentences", "Tagger", ""),
        ("named", "Named", "problem.loss=own_things.of_logits problem.task=multiclass privacy.epsilon=50 rounds=20"),
        ("blobs", "line", "algorithm.adam=true algorithm.lr=0.05"),
        ("blobs", "line", "algorithm=dgd algorithm.momentum=0.9 algorithm.weight_decay=0.01"),
    ],
)
def test_it_learns_and_scores_what_the_outputs_are(own, data, module, more):
    assert own(data, module, more)["metrics"]["test_accuracy"] > 0.9


def test_labels_keep_their_numbers(own, run, work):
    out, code = own("gaps", "ten")["out"], __import__("own_things")
    module = code.ten()
    module.load_state_dict(torch.load(out / "model.pt"))
    assert (module(code.gaps()[0]).argmax(1) == code.gaps()[1]).float().mean() > 0.95
    (work / "new.csv").write_text("0,0,4,0,0,0\n4,0,0,0,0,0")
    run(f"run={out} data.path=new.csv out=p.csv", command="predict")
    assert [row[read_rows("p.csv")[0].index("prediction")] for row in read_rows("p.csv")[1:]] == ["8", "3"]


def test_a_run_leaves_the_callers_generator_alone(work):
    state = torch.get_rng_state()
    dp.run("problem=mlp", "rounds=1")
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.slow
def test_a_private_module_does_not_underrate_a_rare_class(run, work):
    generator = np.random.default_rng(0)
    features = generator.normal(size=(8000, 12))
    np.savetxt(
        "t.csv", np.column_stack([features, features[:, 0] + generator.logistic(size=8000) > 1.5]), delimiter=","
    )
    line = "problem=mlp data.path=t.csv privacy.epsilon=1 seed=0 rounds=60 log_every=60"
    chosen, plain = (run(line, *more)["metrics"]["test_log_loss"] for more in ([], ["privacy.clip=1"]))
    assert chosen < plain - 0.03
