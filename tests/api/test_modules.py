"""dp.fit on a user's own module, with data sets and loaders, beside plain torch."""

import copy

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, Dataset, SubsetRandomSampler, TensorDataset, WeightedRandomSampler

import dptorch as dp


class Items(Dataset):
    def __init__(self, features, targets):
        self.features, self.targets = features, targets

    def __len__(self):
        return len(self.targets)

    def __getitem__(self, number):
        return self.features[number], int(self.targets[number])


@pytest.fixture
def records():
    features = torch.randn(48, 4)
    return features, (features[:, 0] > 0).long() + (features[:, 1] > 0).long()


@pytest.fixture
def module():
    return nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 3))


def plain_descent(module, features, targets, loss, steps, lr):
    module = copy.deepcopy(module)
    sgd = torch.optim.SGD(module.parameters(), lr=lr)
    for _ in range(steps):
        sgd.zero_grad()
        loss(module(features), targets).backward()
        sgd.step()
    return module


FORMS = {
    "pair": lambda x, y: (x, y),
    "tensor data set": TensorDataset,
    "own data set": Items,
    "one for each agent": lambda x, y: [Items(x[:24], y[:24]), (x[24:], y[24:])],
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_federated_averaging_is_plain_torch_on_the_pooled_records(module, records, form):
    before = copy.deepcopy(module.state_dict())
    result = dp.fit(module, FORMS[form](*records), algorithm="fedavg", lr=0.3, rounds=5, agents=2, test_fraction=0)
    expected = plain_descent(module, *records, F.cross_entropy, 5, 0.3)
    torch.testing.assert_close(result.model.state_dict(), expected.state_dict())
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)
    assert not result.model.training
    probabilities = expected(records[0]).softmax(1).detach()
    for new in (records[0], Items(*records), DataLoader(TensorDataset(records[0]))):
        np.testing.assert_allclose(result.predict_proba(new), probabilities, atol=1e-5)
        assert result.predict(new).tolist() == probabilities.argmax(1).tolist()


@pytest.mark.parametrize("loss", [F.mse_loss, nn.HuberLoss(delta=0.3), lambda out, y: (out - y).abs().mean()])
def test_any_torch_loss_trains_a_regression(module, records, loss):
    features, targets = records[0], records[0][:, :3].sin()
    result = dp.fit(
        module, (features, targets), loss=loss, algorithm="fedavg", lr=0.1, rounds=4, agents=2, test_fraction=0
    )
    expected = plain_descent(module, features, targets, loss, 4, 0.1)
    np.testing.assert_allclose(result.predict(features), expected(features).detach(), atol=1e-5)


def test_several_binary_labels_are_predicted_one_by_one(module, records):
    features, targets = records[0], (records[0][:, :3] > 0).float()
    result = dp.fit(module, (features, targets), loss=nn.BCEWithLogitsLoss(), rounds=3)
    probabilities = result.model(features).sigmoid().detach()
    np.testing.assert_allclose(result.predict_proba(features), probabilities, atol=1e-6)
    assert result.predict(features).tolist() == (probabilities > 0.5).int().tolist()


@pytest.mark.slow
def test_a_private_module_takes_epochs_and_a_test_set(module, records):
    features = torch.randn(1280, 4)
    train, test = Items(features[:1024], features[:1024, 0] > 0), Items(features[1024:], features[1024:, 0] > 0)
    result = dp.fit(module, train, loss=F.cross_entropy, epochs=5, batch_size=64, agents=4, epsilon=3.0, test=test)
    assert result.summary["rounds"] == 5 * 256 // 64
    assert result.guarantee["noise"]["sample_rate"] == 64 / 256
    assert 2.9 < result.guarantee.epsilon <= 3
    assert any("your data set" in assumption for assumption in result.guarantee.assumptions)
    assert result.summary["metrics"]["test_accuracy"] == (result.predict(test) == test.targets.numpy()).mean()
    assert result.summary["metrics"]["test_accuracy"] > 0.8


def test_a_loaders_collate_function_subset_and_batch_size_are_used(module, records):
    def doubling(items):
        return 2 * torch.stack([x for x, _ in items]), torch.tensor([y for _, y in items])

    settings = {"rounds": 3, "agents": 2, "seed": 0, "test_fraction": 0}
    items = Items(torch.cat([records[0], records[0] + 9]), records[1].repeat(2))
    loader = DataLoader(items, batch_size=6, collate_fn=doubling, sampler=SubsetRandomSampler(range(48)))
    loaded = dp.fit(module, loader, **settings)
    direct = dp.fit(module, (2 * records[0], records[1]), batch_size=6, **settings)
    torch.testing.assert_close(loaded.model.state_dict(), direct.model.state_dict())


def test_a_sampler_that_weighs_records_is_refused(module, records):
    loader = DataLoader(Items(*records), batch_size=4, sampler=WeightedRandomSampler(torch.ones(48), 48))
    with pytest.raises(dp.InputError, match="WeightedRandomSampler"):
        dp.fit(module, loader)


@pytest.mark.filterwarnings("ignore")
def test_a_run_reloads_its_module_and_a_release_asks_for_one(work, module, records):
    result = dp.fit(module, records, rounds=2, epsilon=3.0, out="run")
    expected = result.predict_proba(records[0])
    np.testing.assert_array_equal(dp.load("run").predict_proba(records[0]), expected)
    np.testing.assert_array_equal(dp.load("run/release", module=module).predict_proba(records[0]), expected)
    with pytest.raises(dp.InputError, match="as module"):
        dp.load("run/release", trust_code=True)


@pytest.mark.filterwarnings("ignore")
def test_a_private_run_does_not_resume_with_another_loss(work, module, records):
    settings = {"rounds": 4, "checkpoint_every": 2, "epsilon": 3.0, "out": "run"}
    whole = dp.fit(module, records, loss=nn.CrossEntropyLoss(label_smoothing=0.1), **settings)
    (work / "run/checkpoints/rank0-round000000004.pt").unlink()
    with pytest.raises(dp.InputError, match="your own code"):
        dp.fit(module, records, loss=nn.CrossEntropyLoss(label_smoothing=0.2), resume=True, **settings)
    resumed = dp.fit(module, records, loss=nn.CrossEntropyLoss(label_smoothing=0.1), resume=True, **settings)
    torch.testing.assert_close(resumed.model.state_dict(), whole.model.state_dict(), rtol=0, atol=0)
