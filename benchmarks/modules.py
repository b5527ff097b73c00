"""Large and hand-written modules, beside Opacus and a plain loop. Each side runs in a process of its own."""

import copy
import json
import subprocess
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn
from torch.nn.functional import cross_entropy, max_pool2d
from torchvision.models.resnet import BasicBlock, resnet18

import dptorch as dp
from benchmarks.common import Row, best_times, faster, ring, within
from benchmarks.worker import peak_bytes

AGENTS = 8
STEP = 0.01


class SmallCNN(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.first = nn.Conv2d(1, 16, 8, 2, 3)
        self.second = nn.Conv2d(16, 32, 4, 2)
        self.hidden = nn.Linear(512, 32)
        self.last = nn.Linear(32, 10)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        x = max_pool2d(self.second(max_pool2d(self.first(x).relu(), 2, 1)).relu(), 2, 1)
        return self.last(self.hidden(x.flatten(1)).relu())


class PaddedBert(nn.Module):
    """A BERT of 11 million weights, all of which train. It gets an ordinary padding mask."""

    def __init__(self) -> None:
        from transformers import BertConfig, BertForSequenceClassification

        super().__init__()
        config = BertConfig(hidden_size=256, num_hidden_layers=4, num_attention_heads=4, intermediate_size=1024)
        self.bert = BertForSequenceClassification(config)

    def forward(self, ids: torch.Tensor) -> torch.Tensor:
        positions = torch.arange(ids.shape[1]).expand_as(ids)  # Opacus needs them for each text
        return self.bert(input_ids=ids, attention_mask=(ids != 0).long(), position_ids=positions).logits


def problem(name: str) -> tuple[nn.Module, torch.Tensor, torch.Tensor]:
    torch.manual_seed(0)
    if name == "lora":
        sys.path.append("recipes")
        from lora import Classifier

        return Classifier().train(), torch.randint(1000, 2000, (AGENTS * 8, 32)), torch.randint(2, (AGENTS * 8,))
    if name == "bert":
        is_a_token = torch.arange(64) < torch.randint(
            16, 80, (AGENTS * 16, 1)
        )  # a quarter of the texts fill their rows
        return (
            PaddedBert().train(),
            torch.randint(1000, 9000, is_a_token.shape) * is_a_token,
            torch.randint(2, (AGENTS * 16,)),
        )
    if name == "cnn":
        return SmallCNN(), torch.randn(AGENTS * 32, 1, 28, 28), torch.randint(10, (AGENTS * 32,))
    module = resnet18(num_classes=10, norm_layer=lambda channels: nn.GroupNorm(32, channels))
    return module, torch.randn(AGENTS * 32, 3, 32, 32), torch.randint(10, (AGENTS * 32,))


def ours(module: nn.Module, features: torch.Tensor, targets: torch.Tensor, private: bool) -> Any:
    objective = dp.ModuleObjective(dp.Records.split(ring(AGENTS), features, targets), module, cross_entropy)
    optimizer = dp.DGD(objective.parameters(), objective.network, STEP, adapt_first=True, decay=0)
    if private:
        dp.make_private(optimizer, objective, rounds=1000, noise_multiplier=1.0)
    return lambda: optimizer.step(objective)


def _added_out_of_place(block: nn.Module, x: torch.Tensor) -> torch.Tensor:
    """A ResNet's block. Opacus's hooks refuse the ``+=`` in torchvision's own."""
    out = block.bn2(block.conv2(block.bn1(block.conv1(x)).relu()))
    return (out + (x if block.downsample is None else block.downsample(x))).relu()


def theirs(module: nn.Module, features: torch.Tensor, targets: torch.Tensor, mode: str) -> Any:
    """One model for each agent: plain, or in one of Opacus's modes."""
    from opacus import PrivacyEngine

    if mode != "plain":
        BasicBlock.forward = _added_out_of_place
        for layer in module.modules():
            if isinstance(layer, nn.ReLU):
                layer.inplace = False
    frozen = {id(weight): weight for weight in module.parameters() if not weight.requires_grad}
    agents = []
    for own in zip(features.chunk(AGENTS), targets.chunk(AGENTS), strict=True):
        model = copy.deepcopy(module, dict(frozen))
        loss = nn.CrossEntropyLoss()
        trained = [weight for weight in model.parameters() if weight.requires_grad]
        sgd = torch.optim.SGD(trained, STEP)
        if mode != "plain":
            loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(*own), len(own[1]))
            options = {"noise_multiplier": 1.0, "max_grad_norm": 1.0, "poisson_sampling": False, "criterion": loss}
            made = PrivacyEngine().make_private(
                module=model, optimizer=sgd, data_loader=loader, grad_sample_mode=mode, **options
            )
            model, sgd = made[:2]
            if mode == "ghost":  # ghost clipping wraps the loss too
                loss = made[2]
        agents.append((model, sgd, loss, own, trained))

    def round_() -> None:
        for model, sgd, loss, own, _ in agents:
            loss(model(own[0]), own[1]).backward()
            sgd.step()
            sgd.zero_grad(set_to_none=True)
        with torch.no_grad():
            for weights in zip(*(agent[-1] for agent in agents), strict=True):
                mixed = [(weights[k - 1] + weights[k] + weights[(k + 1) % AGENTS]) / 3 for k in range(AGENTS)]
                torch._foreach_copy_(list(weights), mixed)

    return round_


def measured(name: str, side: str) -> dict[str, float]:
    command = [sys.executable, "-m", "benchmarks.modules", name, side]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.splitlines()[-1])


def modules() -> Iterator[Row]:
    works = {
        "resnet": ("ResNet-18, 8 agents with 32 images each", 2),
        "lora": ("DistilBERT with LoRA, 8 agents with 8 texts each", 1),
        "bert": ("BERT with a padding mask, 8 agents with 16 texts each", 1),
        "cnn": ("CNN as its own class, 8 agents with 32 images each", 1),
    }
    for name, (work, target) in works.items():
        own = measured(name, "private")
        best = min(measured(name, mode)["round"] for mode in ("hooks", "ghost"))
        yield faster(f"Private {work}, a round", "Opacus, the better of hooks and ghost", own["round"], best, target)
        if name == "resnet":
            yield Row(f"Private {work}, peak memory", "-", f"{own['peak'] / 1e9:.2f} GB", "< 3 GB", own["peak"] < 3e9)
            not_private = measured(name, "open")["round"]
            plain_loop = measured(name, "plain")["round"]
            yield within(f"{work}, a round", "a plain loop", not_private, plain_loop, 1.3)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    name, side = sys.argv[1:]
    work = ours(*problem(name), side == "private") if side in ("private", "open") else theirs(*problem(name), side)
    work()
    print(json.dumps({"round": best_times(work, repeats=20 if name == "cnn" else 4)[0], "peak": peak_bytes()}))
