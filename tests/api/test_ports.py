"""The two ports of docs/migrating.md reach the accuracy of the loops that they replace."""

import copy
import re
import runpy
from pathlib import Path

import pytest
import torch
from torch.func import functional_call, grad, vmap
from torch.nn.functional import cross_entropy

ROOT = Path(__file__).parents[2]


def plain_dp_sgd(module, train_set):
    """What Opacus does at the page's settings."""
    module, (inputs, labels) = copy.deepcopy(module), train_set[:]
    weights = {name: weight.detach() for name, weight in module.named_parameters()}
    of_each = vmap(grad(lambda weights, x, y: cross_entropy(functional_call(module, weights, x), y)), (None, 0, 0))
    for _ in range(10 * len(labels) // 64):
        sample = torch.rand(len(labels)) < 64 / len(labels)
        gradients = of_each(weights, inputs[sample], labels[sample])
        norms = torch.cat([part.flatten(1) for part in gradients.values()], 1).norm(dim=1)
        for name, part in gradients.items():
            weights[name] -= 0.1 * (torch.tensordot(1 / norms.clamp(min=1), part, 1) + torch.randn_like(part[0])) / 64
    return module


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_both_ports_match_their_originals(work):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/migrating.md").read_text(encoding="utf-8"), re.S)
    assert all(len(block.splitlines()) < 10 for block in blocks[1:])
    (work / "page.py").write_text("\n".join(blocks))
    page = runpy.run_path("page.py")
    peers = runpy.run_path(str(ROOT / "benchmarks/ports.py"))
    for ours, original in ((page["private"], plain_dp_sgd), (page["federated"], peers["by_plain_fedavg"])):
        expected = peers["accuracy"](original(page["net"], page["train_set"]), page["test_set"])
        assert ours.summary["metrics"]["test_accuracy"] == pytest.approx(expected, abs=0.05) and expected > 0.6
