"""The sampler's far tails, reached by replacing the cipher's output with its most extreme words."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from dptorch._utils.random_streams import Stream
from dptorch.privacy.coordinator_mechanisms import BroadcastMechanism

LEAST, MOST = -(2**63), 2**63 - 1


def always(word, monkeypatch):
    monkeypatch.setattr(Stream, "_fill", lambda self, words, offset: words.fill_(word))


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, word, sign, law, log_mass",
    [
        ("normal", MOST, 1, stats.norm, -45),
        ("normal", LEAST, -1, stats.norm, -45),
        ("laplace", -1, 1, stats.laplace, -45),
        ("laplace", 0, -1, stats.laplace, -45),
        ("exponential", LEAST, 1, stats.expon, -44),
    ],
)
def test_a_value_in_the_far_tail_follows_that_tail(monkeypatch, kind, word, sign, law, log_mass):
    always(word, monkeypatch)
    values = sign * getattr(Stream("test", 1, range(1), 1), kind)(20000)[0].numpy()
    assert stats.kstest(law.sf(values) / 2.0**log_mass, "uniform").pvalue > 1e-3
    assert values.max() > law.isf(2.0**-55)  # beyond what 53 bits reach


@pytest.mark.slow
@pytest.mark.parametrize("inside, changes", [(255, True), (256, False)])
def test_only_the_outermost_words_are_drawn_again(monkeypatch, inside, changes):
    always(MOST - (inside << 11), monkeypatch)
    assert (len(Stream("test", 1, range(1), 1).normal(40000).unique()) > 1) == changes


@pytest.mark.slow
def test_tail_values_replay_and_do_not_depend_on_the_process(monkeypatch):
    always(MOST, monkeypatch)
    whole, part, resumed = (
        Stream("test", s, slots, 3) for s, slots in [(1, range(3)), (1, range(2, 3)), (2, range(3))]
    )
    first = whole.normal(11000)
    assert torch.equal(part.normal(11000), first[2:])
    resumed.load_state_dict(whole.state_dict())
    second = whole.normal(11000)
    assert torch.equal(resumed.normal(11000), second)
    assert not np.isin(first, second).any()


@pytest.mark.slow
def test_the_radius_of_a_broadcasts_noise_has_no_end(monkeypatch):
    always(LEAST, monkeypatch)
    mechanism = BroadcastMechanism(1.0, [1.0], norm=2, agents=1, trials=20000, seed=1)
    assert mechanism.release(torch.zeros(20000, 1).double()).abs().max() > 55 * math.log(2)
