"""What a network keeps for earlier versions: its methods' old names, and the first version's hooks."""

import networkx as nx
import pytest
import torch

import dptorch as dp
from dptorch._compat.network import use_first_version_hooks

VALUES = torch.tensor([[2.0], [4.0]])


class Halving(dp.Network):
    def announce(self, *fields):
        return super().announce(*fields) / 2


class HalvingMixin:
    def announce(self, *fields):
        return super().announce(*fields) / 2


class MixedIn(HalvingMixin, dp.Network):
    pass


class ByTheParentsName(dp.Network):
    def announce(self, *fields):
        return dp.Network.announce(self, *fields) / 2


class Plain(dp.Network):
    pass


class Diamond(Plain, Halving):
    pass


class HalvingByTheNewName(dp.Network):
    def run_hooks(self, *fields):
        return super().run_hooks(*fields) / 2


class NewOverOld(Halving):
    def run_hooks(self, *fields):
        return super().run_hooks(*fields) / 2


class OldOverNew(HalvingByTheNewName):
    def announce(self, *fields):
        return super().announce(*fields) / 2


@pytest.mark.parametrize(
    "kind, factor",
    [(Halving, 2), (MixedIn, 2), (ByTheParentsName, 2), (Diamond, 2), (NewOverOld, 4), (OldOverNew, 4)],
)
def test_an_override_of_announce_acts_as_a_hook_would(kind, factor):
    hooked = dp.Network(nx.path_graph(2))
    hooked.register_hook(lambda sent: sent.payload / factor)
    network = kind(nx.path_graph(2))
    assert torch.equal(network.mix(x=VALUES)[0], hooked.mix(x=VALUES)[0])
    assert torch.equal(network.average("x", VALUES), hooked.average("x", VALUES))


class Mirrored(dp.Network):
    """A backend written with the old names. Its second rank answers with ones, and reports another number of trials."""

    ranks = 2

    def swap(self, outgoing, incoming):
        for values in incoming.values():
            values.fill_(1.0)

    def share(self, value):
        return [*super().share(value), value | {"trials": 7}]


def test_a_backend_with_the_old_names_carries_the_messages():
    (mixed,) = Mirrored(nx.path_graph(2)).mix(x=torch.tensor([[5.0]]))
    assert mixed.item() == 3.0


def test_a_backend_with_the_old_names_compares_the_ranks():
    with pytest.raises(dp.InputError, match="trials is 1 on rank 0 and 7 on rank 1"):
        Mirrored(2).require_agreement()


def test_an_old_name_can_be_replaced_on_one_network():
    network = dp.Network(2)
    share = network.share
    network.share = lambda value: share(value) * 2
    assert network.all_gather("a") == ["a", "a"]
    assert network.share("a") == ["a", "a"]
    assert dp.Network(2).share("a") == ["a"]
    del network.share
    assert network.all_gather("a") == ["a"]


def test_the_first_versions_hooks_lose_what_they_withhold():
    network = dp.Network(nx.path_graph(2))
    network.register_hook(lambda sent: sent.payload / 2)
    channel = network.mixing
    shares = VALUES.view(2, 1, 1)
    assert channel.share_out("y", shares)[0].flatten().tolist() == [3.0, 3.0]

    use_first_version_hooks(network)
    assert not network.hooks_keep_the_mean
    assert channel.mix(x=VALUES)[0].flatten().tolist() == [2.0, 2.5]
    assert channel.share_out("y", shares)[0].flatten().tolist() == [2.0, 1.0]

    network.hooks_keep_the_mean = True
    assert channel.mix(x=VALUES)[0].flatten().tolist() == [2.5, 3.5]
