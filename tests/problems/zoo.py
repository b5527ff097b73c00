"""Kinds of module, loss and data. Each entry makes (module, loss, features, targets) for eleven records."""

from functools import partial

import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import parametrizations, prune
from torch.utils.checkpoint import checkpoint

from dptorch.problems.models import cnn, mlp

COUNT = 11
WEIGHTS = torch.tensor([1.0, 5.0, 0.5])


class Own(nn.Module):
    def __init__(self, how, **parts):
        super().__init__()
        self.how = how
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, x):
        return self.how(self, x)


class Masked(nn.Linear):
    def forward(self, values, mask):
        return super().forward(values * mask)


class Square(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.save_for_backward(x)
        return x * x

    @staticmethod
    def backward(context, gradient):
        return 2 * gradient * context.saved_tensors[0]


def floats(*shape):
    return torch.randn(COUNT, *shape)


def integers(high, *shape):
    return torch.randint(high, (COUNT, *shape))


def classes(module, *shape, loss=F.cross_entropy):
    return module, loss, floats(*shape), integers(3)


def tokens(module):
    return module, F.cross_entropy, integers(5, 4), integers(3)


def head(*layers):
    return nn.Sequential(*layers, nn.Flatten(), nn.LazyLinear(3))


def around(how):
    return classes(Own(how, line=nn.Linear(4, 4), last=nn.Linear(4, 3)), 4)


def recurrent(kind):
    return classes(
        Own(lambda m, x: m.last(m.core(x)[0][:, -1]), core=kind(4, 5, batch_first=True), last=nn.Linear(5, 3)), 3, 4
    )


def tied():
    module = Own(lambda m, x: m.out(m.table(x).mean(1))[:, :3], table=nn.Embedding(5, 4), out=nn.Linear(4, 5))
    module.out.weight = module.table.weight
    return tokens(module)


def lora():
    frozen = nn.Linear(4, 3).requires_grad_(False)
    return classes(
        Own(
            lambda m, x: (m.base(x) + m.up(m.down(x))).mean(1),
            base=frozen,
            down=nn.Linear(4, 2, False),
            up=nn.Linear(2, 3, False),
        ),
        5,
        4,
    )


def ctc(outputs, targets):
    return F.ctc_loss(outputs.log_softmax(2).transpose(0, 1), targets, [5] * len(outputs), [2] * len(outputs))


def ignoring(targets):
    return targets.masked_fill(torch.rand(targets.shape) < 0.4, -100)


def frozen_norm():
    norm = nn.BatchNorm2d(3).eval()
    norm.running_mean.normal_()
    norm.running_var.uniform_(0.5, 2)
    return classes(head(nn.Conv2d(1, 3, 2), norm), 1, 3, 3)


def half_backbone():
    backbone = nn.Linear(4, 4).bfloat16().requires_grad_(False)
    module = Own(lambda m, x: m.last(m.backbone(x).float()), backbone=backbone, last=nn.Linear(4, 3))
    return module, F.cross_entropy, floats(4).bfloat16(), integers(3)


def one_number(loss):
    return nn.Linear(4, 1), loss, floats(4), torch.rand(COUNT)


def cox(risks, times):
    risks = risks.flatten()
    return (risks[None].masked_fill(times[None] < times[:, None], -1e9).logsumexp(1) - risks).mean()


def info_nce(views, _):
    first, second = F.normalize(views, dim=2).unbind(1)
    return F.cross_entropy(first @ second.T / 0.2, torch.arange(len(views)))


def ranking(scores, labels):
    is_above = labels[:, None] > labels[None]
    return (F.softplus(scores.T - scores) * is_above).sum() / is_above.sum().clamp(min=1)


def masked_mean(outputs, targets):
    return ((outputs - targets[:, 0]).square() * (targets[:, 1] > 0.3)).sum() / (targets[:, 1] > 0.3).sum()


FAST = {
    "mlp": lambda: classes(mlp((2, 3), 3, 8), 2, 3),
    "cnn": lambda: classes(cnn((1, 16, 16), 3), 1, 16, 16),
    "strided and dilated": lambda: classes(head(nn.Conv2d(2, 3, (3, 2), (2, 1), (1, 2), (1, 2), bias=False)), 2, 5, 6),
    "many channels": lambda: classes(head(nn.Conv2d(9, 20, 3, padding="same"), nn.ReLU(inplace=True)), 9, 2, 2),
    "depthwise and reflected": lambda: classes(
        head(nn.Conv2d(2, 4, 3, groups=2), nn.Conv2d(4, 2, 3, padding=1, padding_mode="reflect")), 2, 5, 5
    ),
    "conv1d": lambda: classes(head(nn.Conv1d(2, 3, 3, 2)), 2, 9),
    "conv3d": lambda: classes(head(nn.Conv3d(1, 2, 2)), 1, 3, 3, 3),
    "transposed": lambda: classes(head(nn.ConvTranspose2d(1, 2, 2)), 1, 3, 3),
    "group norm": lambda: classes(head(nn.Conv2d(1, 4, 2), nn.GroupNorm(2, 4)), 1, 4, 4),
    "layer norm on a sequence": lambda: classes(head(nn.Linear(20, 20), nn.LayerNorm(20), nn.PReLU()), 3, 20),
    "embedding with padding": lambda: tokens(head(nn.Embedding(5, 4, padding_idx=0))),
    "tied weights": tied,
    "lora": lora,
    "a layer used twice": lambda: around(lambda m, x: m.last(m.line(m.line(x).tanh()))),
    "an unused layer": lambda: around(lambda m, x: m.last(x)),
    "a bare parameter": lambda: classes(Own(lambda m, x: x @ m.matrix, matrix=nn.Parameter(torch.randn(4, 3))), 4),
    "weight norm": lambda: classes(parametrizations.weight_norm(nn.Linear(4, 3)), 4),
    "class weights": lambda: classes(nn.Linear(4, 3), 4, loss=nn.CrossEntropyLoss(WEIGHTS)),
    "wrapped class weights": lambda: classes(
        nn.Linear(4, 3), 4, loss=lambda o, t: F.nll_loss(o.log_softmax(1), t, WEIGHTS)
    ),
    "ignored labels": lambda: (nn.Linear(4, 3), F.cross_entropy, floats(4), ignoring(integers(3))),
    "labels for each token": lambda: (nn.Conv1d(2, 3, 1), F.cross_entropy, floats(2, 6), ignoring(integers(3, 6))),
    "soft labels": lambda: (
        nn.Linear(4, 3),
        partial(F.cross_entropy, label_smoothing=0.1),
        floats(4),
        floats(3).softmax(1),
    ),
    "several labels": lambda: (
        nn.Linear(4, 3),
        nn.BCEWithLogitsLoss(pos_weight=WEIGHTS),
        floats(4),
        integers(2, 3).float(),
    ),
    "a summed loss": lambda: (nn.Linear(4, 2), nn.MSELoss(reduction="sum"), floats(4), floats(2)),
    "squeezed": lambda: (
        Own(lambda m, x: m.line(x).squeeze(), line=nn.Linear(4, 1)),
        F.huber_loss,
        floats(4),
        floats(),
    ),
    "ctc": lambda: (nn.Linear(4, 3), ctc, floats(5, 4), 1 + integers(2, 2)),
    "a dict of outputs": lambda: (
        *classes(
            Own(lambda m, x: {"logits": m.line(x), "no": None}, line=nn.Linear(4, 3)),
            4,
            loss=lambda o, t: F.cross_entropy(o["logits"], t),
        ),
    ),
    "a tuple of outputs": lambda: classes(
        Own(lambda m, x: (m.line(x), x), line=nn.Linear(4, 3)),
        4,
        loss=lambda o, t: F.cross_entropy(o[0], t) + o[1].mean(),
    ),
    "a dict of inputs": lambda: (
        Masked(4, 3),
        F.cross_entropy,
        {"values": floats(4), "mask": integers(2, 4)},
        integers(3),
    ),
    "a tuple of inputs": lambda: (Masked(4, 3), F.cross_entropy, (floats(4), integers(2, 4)), integers(3)),
    "frozen batch normalisation": frozen_norm,
    "a bfloat16 backbone": half_backbone,
    "a branch on values": lambda: around(lambda m, x: m.last(m.line(x) if x.isfinite().all() else x)),
    "a branch that records differ on": lambda: (
        Own(
            lambda m, x: torch.cat([m.line(row) if row.sum() > 0 else m.line(row).tanh() for row in x.split(1)]),
            line=nn.Linear(4, 3),
        ),
        F.cross_entropy,
        floats(4),
        integers(3),
    ),
    "a loss that squeezes": lambda: one_number(lambda o, t: F.binary_cross_entropy_with_logits(o.squeeze(1), t)),
    "a loss that unsqueezes": lambda: one_number(lambda o, t: F.mse_loss(o, t.unsqueeze(1))),
    "outputs with time first": lambda: (
        Own(lambda m, x: m.line(x).transpose(0, 1), line=nn.Linear(4, 3)),
        lambda o, t: F.cross_entropy(o.permute(1, 2, 0), t),
        floats(COUNT, 4),
        integers(3, COUNT),
    ),
    "outputs with all tokens in a row": lambda: (
        Own(lambda m, x: m.line(x).flatten(0, 1), line=nn.Linear(4, 3)),
        lambda o, t: F.cross_entropy(o, t.flatten()),
        floats(5, 4),
        integers(3, 5),
    ),
    "a masked mean": lambda: (nn.Linear(4, 9), masked_mean, floats(4), torch.rand(COUNT, 2, 9)),
    "pruned": lambda: classes(prune.l1_unstructured(nn.Linear(4, 3), "weight", 0.5), 4),
    "ragged inputs": lambda: (
        Own(lambda m, x: m.line(x).mean(1), line=nn.Linear(4, 3)),
        F.cross_entropy,
        [torch.randn(2 + i % 2, 4) for i in range(COUNT)],
        integers(3),
    ),
}
OTHERS = {
    "lstm": lambda: recurrent(nn.LSTM),
    "gru": lambda: recurrent(nn.GRU),
    "attention": lambda: classes(head(nn.TransformerEncoderLayer(4, 2, 8, 0.0, batch_first=True)), 3, 4),
    "embedding bag": lambda: tokens(nn.EmbeddingBag(5, 3)),
    "sparse embedding": lambda: tokens(head(nn.Embedding(5, 2, sparse=True))),
    "checkpoint": lambda: around(lambda m, x: checkpoint(m.last, m.line(x), use_reentrant=True)),
    "autograd function": lambda: around(lambda m, x: m.last(Square.apply(m.line(x)))),
    "spectral norm": lambda: classes(parametrizations.spectral_norm(nn.Linear(4, 3)), 4),
    "torchscript": lambda: classes(torch.jit.script(nn.Linear(4, 3)), 4),
}
ONLY_WITHOUT_A_BUDGET = {
    "cox": lambda: one_number(cox),
    "info_nce": lambda: classes(nn.Linear(4, 3), 2, 4, loss=info_nce),
    "ranking": lambda: (nn.Linear(4, 1), ranking, floats(4), torch.arange(COUNT) % 3),
    "a root of a mean": lambda: one_number(lambda o, t: F.mse_loss(o[:, 0], t).sqrt()),
    "a penalty on the variance": lambda: classes(
        nn.Linear(4, 3), 4, loss=lambda o, t: F.cross_entropy(o, t) + o.var(0, correction=0).sum()
    ),
    "a centred batch": lambda: around(lambda m, x: m.last(m.line(x - x.mean(0)))),
    "attention across the batch": lambda: classes(head(nn.TransformerEncoderLayer(4, 2, 8, 0.0)), 3, 4),
}
