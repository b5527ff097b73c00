"""Modules, losses and data as people write them, beside plain torch."""

import copy
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import ALGORITHMS, train
from problems.zoo import Own, cox
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import parameters_to_vector, parametrizations
from torch.utils.data import DataLoader, TensorDataset

import dptorch as dp
from dptorch.comm.transports.peers import each_has_its_own
from dptorch.problems.neural.kernels import exact_kernels
from dptorch.problems.neural.losses import PerSampleLoss

BOTH = pytest.mark.parametrize("private", [False, True])
X = torch.randn(24, 6, generator=torch.Generator().manual_seed(0))
Y = (X[:, 0] > 0).long() + (X[:, 1] > 0).long()


def mlp(outputs=3):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(6, 8), nn.Tanh(), nn.Linear(8, outputs))


def job(records, module, loss=F.cross_entropy, private=False, lr=0.2, **settings):
    objective = dp.ModuleObjective(records, module, loss)
    optimizer = dp.FedAvg(objective.parameters(), records.network, lr, **settings)
    if private:  # with next to no noise and no clipping, so that plain torch is the reference
        dp.make_private(optimizer, objective, rounds=99, noise_multiplier=1e-14, clip=1e3)
    return optimizer, objective


def split(features=X, targets=Y, agents=2):
    return dp.Records.split(dp.Network(agents), features, targets)


def by_torch(module, loss_of, rounds, optimizer=None):
    optimizer = optimizer or torch.optim.SGD(module.parameters(), 0.2)
    for _ in range(rounds):
        optimizer.zero_grad()
        loss_of(module).backward()
        optimizer.step()
    return parameters_to_vector(module.parameters()).detach().numpy()


def assert_trains_as_torch(records, module=None, loss=F.cross_entropy, private=False):
    expected = by_torch(mlp(), lambda twin: F.cross_entropy(twin(X), Y), 3)
    np.testing.assert_allclose(train(*job(records, module or mlp(), loss, private), 3)[0], expected, atol=1e-5)


# The loss


@pytest.mark.parametrize("agents", [1, 2])
@pytest.mark.parametrize("place", ["loss", "layer", "view", "detached"])
def test_a_term_that_reads_the_weights_is_kept_however_late_it_grows(place, agents):
    def make():
        module = mlp()
        weights = [weight.view(-1) if place == "view" else weight for weight in module.parameters()]
        anchors = [weight.detach().clone() for weight in weights]

        def pull():
            if place == "detached":
                return 1 + 30 * float((weights[0].detach() - anchors[0]).norm())
            return sum((weight - anchor).square().sum() for weight, anchor in zip(weights, anchors, strict=True))

        if place == "layer":
            return Own(lambda m, x: m.body(x) * (1 + 9 * pull()), body=module), F.cross_entropy
        if place == "detached":
            return module, lambda outputs, labels: F.cross_entropy(outputs, labels) * pull() ** 0.2
        return module, lambda outputs, labels: F.cross_entropy(outputs, labels) + pull()

    twin, loss = make()
    optimizer, objective = job(split(agents=agents), *make(), private=True)
    found = train(optimizer, objective, 5)[0]
    assert "reference of its own" in objective.slow_path_reasons[0]
    if place != "view":  # a view keeps the values that it was made of, in any path
        np.testing.assert_allclose(found, by_torch(twin, lambda twin: loss(twin(X), Y), 5), atol=1e-5)


@BOTH
def test_a_loss_that_would_broadcast_by_mistake_gets_its_own_targets(private):
    expected = by_torch(mlp(1), lambda twin: F.mse_loss(twin(X)[:, 0], X[:, 0]), 3)
    found = train(*job(split(X, X[:, 0]), mlp(1), lambda out, t: (out - t).square().mean(), private), 3)[0]
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("loss", [cox, lambda out, t: F.mse_loss(out[:, 0], t)], ids=["whole", "in passes"])
def test_a_very_large_batch_is_split_only_if_its_loss_adds_up(monkeypatch, loss):
    monkeypatch.setattr("dptorch.problems.neural.batch_gradients._RECORDS_PER_PASS", 10)
    sizes = []
    module = Own(lambda m, x: sizes.append(len(x)) or m.body(x), body=mlp(1))
    expected = by_torch(mlp(1), lambda twin: loss(twin(X), X[:, 0]), 2)
    np.testing.assert_allclose(train(*job(split(X, X[:, 0], 1), module, loss), 2)[0], expected, atol=1e-5)
    assert max(sizes) == (24 if loss is cox else 10)


def test_fit_trains_a_cox_model_and_refuses_it_a_budget_before_any_charge(work):
    data = X, X[:, 0].neg().exp()
    result = dp.fit(mlp(1), data, loss=cox, agents=1, algorithm="fedavg", lr=0.2, rounds=5, test_fraction=0)
    expected = by_torch(mlp(1), lambda twin: cox(twin(X), data[1]), 5)
    np.testing.assert_allclose(parameters_to_vector(result.model.parameters()).detach(), expected, atol=1e-5)
    ledger = dp.BudgetLedger.create("study.ledger", epsilon=3.0)
    with pytest.raises(dp.InputError, match="The loss cox"):
        dp.fit(mlp(1), data, loss=cox, epsilon=1.0, ledger=ledger, out="run")
    assert ledger.spent == 0 and not (work / "run").exists()


# Labels


class Scoring(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = mlp()

    def forward(self, values, labels=None):
        logits = self.body(values)
        return (logits,) if labels is None else (F.cross_entropy(logits, labels), logits)


class TakesTheBatch(Scoring):
    def forward(self, batch):
        return super().forward(batch["values"], batch["label"])


@BOTH
@pytest.mark.parametrize(
    "kind, key, loss",
    [
        (Scoring, "labels", lambda out, _: out[0]),
        (Scoring, "label", lambda out, _: out[0]),
        (Scoring, "labels", lambda out, labels: F.cross_entropy(out[0], labels)),
        (TakesTheBatch, "label", lambda out, _: out[0]),
    ],
)
def test_a_module_gets_its_labels_if_it_needs_them(kind, key, loss, private):
    items = [{"values": values, key: label} for values, label in zip(X, Y, strict=True)]
    assert_trains_as_torch(dp.Records.from_dataset(dp.Network(2), items), kind(), loss, private)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bert", "bart"])
def test_a_padded_model_from_hugging_face_takes_the_fast_path(name):
    transformers = pytest.importorskip("transformers", reason="the lora extra is not installed")
    sizes = {"vocab_size": 30, "hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
    if name == "bert":
        module = transformers.BertForSequenceClassification(transformers.BertConfig(**sizes, intermediate_size=8))
    else:
        halves = {"decoder_layers": 1, "decoder_attention_heads": 2, "encoder_ffn_dim": 8, "decoder_ffn_dim": 8}
        module = transformers.BartForConditionalGeneration(transformers.BartConfig(**sizes, **halves))
    mask = (torch.arange(6) < torch.tensor([6, 6, 6, 3, 4, 5, 2, 6])[:, None]).long()
    batch = {"input_ids": torch.randint(3, 30, (8, 6)), "attention_mask": mask}
    batch["labels"] = torch.randint(2, (8,)) if name == "bert" else torch.randint(3, 30, (8, 4))
    expected = by_torch(copy.deepcopy(module.eval()), lambda twin: twin(**batch).loss, 1)
    items = [{key: values[number] for key, values in batch.items()} for number in range(8)]
    optimizer, objective = job(dp.Records.from_dataset(dp.Network(1), items), module, lambda out, _: out.loss, True)
    np.testing.assert_allclose(train(optimizer, objective, 1)[0], expected, atol=1e-5)
    assert not objective.slow_path_reasons


# Data


@BOTH
@pytest.mark.parametrize("form", ["loader", "series", "dict", "frame", "names", "sites", "columns"])
def test_records_in_every_ordinary_form_are_read_by_position(form, private):
    network = dp.Network(2)
    labels = np.random.default_rng(0).permutation(24) + 5
    items = list(zip(X, Y, strict=True))
    forms = {
        "loader": lambda: dp.Records.from_dataset(network, DataLoader(TensorDataset(X, Y), 4, shuffle=True)),
        "series": lambda: dp.Records.split(
            network, pd.Series(list(X.numpy()), labels), pd.Series(Y.numpy(), labels[::-1])
        ),
        "dict": lambda: dp.Records.from_dataset(network, dict(zip(labels, items, strict=True))),
        "frame": lambda: dp.Records.split(network, pd.DataFrame(X.numpy(), labels).astype({0: "Float64"}), Y),
        "names": lambda: dp.Records.split(network, X, Y, ["north", "south"] * 12),
        "sites": lambda: dp.Records.local(network, [TensorDataset(X[:9], Y[:9]), (X[9:], Y[9:])]),
        "columns": lambda: dp.Records.split(network, {"input": pd.DataFrame(X.numpy(), labels)}, Y),
    }
    assert_trains_as_torch(forms[form](), private=private)


class Broken(torch.utils.data.Dataset):
    def __init__(self, readable):
        self.readable = readable

    def __len__(self):
        return 24

    def __getitem__(self, number):
        if number not in self.readable:
            raise FileNotFoundError(f"images/{number}.png")
        return X[number], Y[number]


@pytest.mark.parametrize("kind", [dp.FedAvg, dp.DPDZOA])
def test_data_of_which_no_record_can_be_read_spends_nothing(kind):
    def first_round(readable):
        objective = dp.ModuleObjective(
            dp.Records.from_dataset(dp.Network(nx.path_graph(2)), Broken(readable)), mlp(), F.cross_entropy
        )
        optimizer = kind(objective.parameters(), objective.network)
        mechanism = dp.make_private(optimizer, objective, rounds=1, epsilon=1.0)
        try:
            optimizer.step(objective)
        finally:
            assert bool(mechanism.ledger.most_releases()) == bool(readable)

    with pytest.raises(dp.InputError, match="No record can be read.*images/0.png"):
        first_round([])
    with pytest.warns(UserWarning, match="counts as zero"):
        first_round([23])


def test_an_image_folder_is_dealt_out_at_random_and_another_sorted_set_gets_a_warning(work):
    from PIL import Image
    from torchvision.datasets import ImageFolder
    from torchvision.transforms import ToTensor

    for number in range(30):
        (work / str(number // 10)).mkdir(exist_ok=True)
        Image.new("L", (2, 2), number).save(work / f"{number // 10}/{number}.png")
    records = dp.Records.from_dataset(dp.Network(3), ImageFolder(work, ToTensor()))
    assert all(len(records.batches(agent, torch.arange(10))[0].targets.unique()) > 1 for agent in range(3))
    with pytest.warns(UserWarning, match="sorted by class"):
        dp.Records.from_dataset(dp.Network(3), TensorDataset(X, Y.sort().values))
    with warnings.catch_warnings(action="error"):
        dp.Records.from_dataset(dp.Network(3), TensorDataset(X, Y))


def test_a_lazy_module_is_refused_by_name():
    with pytest.raises(dp.InputError, match="lazy layers"):
        dp.ModuleObjective(split(), nn.LazyLinear(3), F.cross_entropy)


# Buffers


@BOTH
@pytest.mark.parametrize("agents", [1, 2])
@pytest.mark.parametrize("wrap", [parametrizations.spectral_norm, nn.utils.spectral_norm])
def test_spectral_normalisation_keeps_up_through_training_and_export(wrap, agents, private):
    def make():
        module = mlp()
        module[0] = wrap(module[0])
        return module

    twin = make()
    by_torch(twin, lambda twin: F.cross_entropy(twin(X), Y), 6)
    optimizer, objective = job(split(agents=agents), make(), private=private)
    train(optimizer, objective, 6)
    torch.testing.assert_close(objective.plain_module(optimizer.solution[0]).eval()(X), twin.eval()(X))


class Averaging(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.zeros(6))

    def forward(self, x):
        if self.training:
            self.mean = 0.9 * self.mean + 0.1 * x.mean(0)
        return x


def test_a_buffer_that_reads_records_is_updated_only_without_a_budget():
    optimizer, objective = job(split(), nn.Sequential(Averaging(), mlp()))
    train(optimizer, objective, 1)
    torch.testing.assert_close(objective.module_state(optimizer.solution[0])["0.mean"], 0.1 * X.mean(0))
    optimizer, objective = job(split(), nn.Sequential(Averaging(), mlp()), private=True)
    with pytest.warns(UserWarning, match="updates 0.mean from its records"):
        train(optimizer, objective, 2)
    assert not objective.module_state(optimizer.solution[0])["0.mean"].any()


def test_layers_that_share_a_buffer_still_do_for_each_agent():
    class Counting(nn.Module):
        def forward(self, x):
            self.calls += 1
            return x

    first, second, calls = Counting(), Counting(), torch.zeros(())
    for layer in (first, second):
        layer.register_buffer("calls", calls)
    optimizer, objective = job(split(), nn.Sequential(first, second, mlp()))
    train(optimizer, objective, 1)
    assert objective.module_state(optimizer.solution[0])["1.calls"] == 2 and calls == 0


@pytest.mark.filterwarnings("ignore")
def test_fit_freezes_a_pretrained_batch_normalisation_and_resumes(work):
    module = nn.Sequential(nn.Linear(6, 8), nn.BatchNorm1d(8), nn.Linear(8, 3))
    with pytest.raises(dp.InputError, match="GroupNorm"):
        dp.fit(module, (X, Y), epsilon=1.0, rounds=1)
    module(X)
    settings = {"epsilon": 8.0, "rounds": 2, "agents": 2, "out": "run"}
    result = dp.fit(module, (X, Y), **settings)
    assert any("pretrained statistics" in note for note in result.notes)
    assert torch.equal(result.model[1].running_var, module[1].running_var)
    assert not torch.equal(result.model[1].weight, module[1].weight)
    assert torch.equal(dp.fit(module, (X, Y), resume=True, **settings).model[1].weight, result.model[1].weight)


def test_a_frozen_batch_normalisation_that_is_switched_on_again_stops_the_run():
    module = nn.Sequential(nn.BatchNorm1d(6).eval(), mlp())
    optimizer, objective = job(split(), module, private=True)
    train(optimizer, objective, 1)
    module.train()
    with pytest.raises(dp.InputError, match="again after each train"):
        optimizer.step(objective)


@pytest.mark.filterwarnings("ignore")
def test_a_run_says_why_it_takes_the_slow_path():
    module = Own(lambda m, x: m.body(x * x.sum().item() / x.sum()), body=mlp())
    assert any("slow path" in note and "item" in note for note in dp.fit(module, (X, Y), epsilon=8.0, rounds=1).notes)
    assert not any("slow path" in note for note in dp.fit(mlp(), (X, Y), epsilon=8.0, rounds=1).notes)


# Steps


@pytest.mark.parametrize("kind", [kind for kind in ALGORITHMS if kind.traits.scheduled])
def test_a_warm_up_from_zero_stays_finite(kind):
    if kind.traits.solves != "learning":
        pytest.skip("it learns from no records")
    objective = dp.LinearObjective(dp.Records.split(dp.Network(nx.cycle_graph(3)), X, X[:, 0]), l1=0.01)
    momentum = {"momentum": 0.9} if "momentum" in kind.config_keys else {}
    optimizer = kind(objective.parameters(), objective.network, lr=0.05, **momentum)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda round_: [0, 1, 1, 0, 1][round_ % 5])
    for _ in range(6):
        optimizer.step(objective)
        scheduler.step()
    assert optimizer.solution.isfinite().all() and optimizer.solution[:, 0].mean() > 0


def test_adam_at_a_fine_tuning_rate_is_torchs():
    twin = mlp()
    start = parameters_to_vector(twin.parameters()).detach().numpy().copy()
    expected = by_torch(twin, lambda twin: F.cross_entropy(twin(X), Y), 20, torch.optim.Adam(twin.parameters(), 2e-6))
    found = train(*job(split(), mlp(), lr=2e-6, adam=True), 20)[0]
    assert np.linalg.norm(found - expected) < 1e-3 * np.linalg.norm(expected - start)


@pytest.mark.parametrize("kind", [dp.FedAvg, dp.FedProx])
def test_local_epochs_and_momentum_are_a_clients_own_loop(kind):
    seen = []
    numbered = torch.cat([torch.arange(24.0)[:, None], X], dim=1)
    module = Own(lambda m, x: seen.append(x[:, 0].long().tolist()) or m.body(x[:, 1:]), body=mlp())
    records = dp.Records.split(dp.Network(2), numbered, Y, [0] * 7 + [1] * 17)
    objective = dp.ModuleObjective(records, module, F.cross_entropy, batch_size=5)
    settings = {"local_epochs": 2, "local_momentum": 0.9} | ({"mu": 0.0} if kind is dp.FedProx else {})
    optimizer = kind(objective.parameters(), objective.network, 0.05, **settings)
    reported = optimizer.step(objective)

    expected, losses = 0, []
    for own in (range(7), range(7, 24)):
        batches = [batch for batch in seen if batch[0] in own]
        assert sorted(sum(batches, [])) == sorted([*own, *own]) and len(batches) == 2 * -(-len(own) // 5)
        client = mlp()
        sgd = torch.optim.SGD(client.parameters(), 0.05, momentum=0.9)
        losses.append(0)
        for batch in batches:
            losses[-1] += F.cross_entropy(client(X[batch]), Y[batch]).item() * len(batch) / (2 * len(own))
            weights = by_torch(client, lambda client, batch=batch: F.cross_entropy(client(X[batch]), Y[batch]), 1, sgd)
        expected = expected + weights * len(own) / 24
    np.testing.assert_allclose(optimizer.solution[0], expected, atol=1e-6)
    assert float(reported) == pytest.approx(np.mean(losses), rel=1e-5)


@pytest.mark.filterwarnings("ignore")
def test_local_epochs_are_charged_step_by_step():
    settings = {"agents": 2, "batch_size": 4, "local_epochs": 2, "test_fraction": 0}
    result = dp.fit(mlp(), (X, Y), epochs=6, noise_multiplier=2.0, **settings)
    assert (result.summary["algorithm"], result.summary["rounds"]) == ("fedavg", 3)
    assert result.guarantee.epsilon == pytest.approx(dp.tight_epsilon({dp.Gaussian(2.0, 1 / 3): 18}, 1e-5))
    assert "train_loss" not in result.summary["metrics"]
    assert any("twice Opacus" in note for note in result.notes)
    _, losses = dp.fit(mlp(), (X, Y), epochs=20, **settings).history["metrics/train_loss"]
    assert losses[-1] < 0.7 * losses[0]
    with pytest.raises(dp.InputError, match="only one of local_steps and local_epochs"):
        dp.fit(mlp(), (X, Y), local_steps=3, **settings)
    with pytest.raises(dp.InputError, match="plain local steps"):
        dp.Scaffold([torch.zeros(2, 1)], dp.Network(2), local_momentum=0.9)


# Devices. There is no GPU here, so the meta device stands in for one.


def test_class_weights_follow_the_outputs_to_their_device():
    from functools import partial

    loss = PerSampleLoss(partial(F.binary_cross_entropy_with_logits, pos_weight=torch.ones(3)))
    outputs = torch.zeros(4, 3, device="meta")
    assert loss(outputs, outputs, 4).is_meta and loss.of_batch(outputs, outputs, 4).terms.is_meta


def test_sparse_features_follow_the_targets_to_their_device():
    import scipy.sparse as sp

    from dptorch.config.keys import Config
    from dptorch.tasks.learning.models.neural import _dense_records

    records = dp.Records.split(dp.Network(2, device="meta"), sp.csr_array(X.numpy()), Y)
    assert _dense_records(Config(), records, "multiclass").blocks[0].is_meta


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="this torch has the older switches")
def test_a_private_pass_has_exact_and_deterministic_kernels():
    assert torch.backends.cudnn.conv.fp32_precision == "tf32"  # torch's default
    with exact_kernels(torch.device("cuda")):
        assert torch.backends.cuda.matmul.fp32_precision == torch.backends.cudnn.conv.fp32_precision == "ieee"
        assert torch.are_deterministic_algorithms_enabled()
    assert torch.backends.cudnn.conv.fp32_precision == "tf32" and not torch.are_deterministic_algorithms_enabled()

    seen = []
    module = Own(lambda m, x: seen.append(torch.backends.mkldnn.matmul.fp32_precision) or m.body(x), body=mlp())
    usual = torch.backends.mkldnn.matmul.fp32_precision
    torch.backends.mkldnn.matmul.fp32_precision = "bf16"
    try:
        train(*job(split(), module, private=True), 1)
    finally:
        torch.backends.mkldnn.matmul.fp32_precision = usual
    assert seen[-1] == "ieee"


def test_nccl_needs_a_gpu_for_each_rank():
    assert each_has_its_own(["a", "b"])
    assert not each_has_its_own(["a", "a"]) and not each_has_its_own(["a", None])
