"""A tuple holds either the records, as zip(*samples) gives them, or several inputs."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch

import dptorch as dp

FEATURES = np.arange(21.0).reshape(7, 3)
TARGETS = np.arange(7.0)
TUPLES = {
    "arrays": tuple,
    "tensors": lambda values: tuple(torch.tensor(values)),
    "lists": lambda values: tuple(values.tolist()),
    "no tuple": np.asarray,
}


def first_batch(records):
    return records.batches(0, torch.arange(2))[0]


@pytest.mark.parametrize("features", [*TUPLES.values(), sp.csr_array, sp.dok_array])
@pytest.mark.parametrize("targets", TUPLES.values())
def test_a_tuple_of_rows_gives_the_gradients_of_an_array(features, targets):
    network = dp.Network(2)
    expected = dp.LinearObjective(dp.Records.split(network, FEATURES, TARGETS, [0] * 3 + [1] * 4))
    parts = [(features(FEATURES[rows]), targets(TARGETS[rows])) for rows in (slice(3), slice(3, 7))]  # one is square
    split = dp.Records.split(network, features(FEATURES), targets(TARGETS), [0] * 3 + [1] * 4)
    x = torch.ones(2, 4).double()
    for records in (split, dp.Records.local(network, parts)):
        assert records.source is None
        torch.testing.assert_close(dp.LinearObjective(records).gradient(x), expected.gradient(x))


@pytest.mark.parametrize("targets", TUPLES.values())
def test_a_tuple_with_an_entry_for_every_record_holds_inputs(targets):
    batch = first_batch(dp.Records.split(dp.Network(1), (FEATURES, -FEATURES), targets(TARGETS)))
    assert [side.tolist() for side in batch.inputs] == [FEATURES[:2].tolist(), (-FEATURES[:2]).tolist()]


def test_a_tuple_that_fits_both_readings_holds_inputs():
    batch = first_batch(dp.Records.split(dp.Network(1), tuple(FEATURES[:3]), TARGETS[:3]))
    assert [side.tolist() for side in batch.inputs] == FEATURES[:3, :2].tolist()


def test_the_owners_can_rule_out_the_reading_as_inputs():
    records = dp.Records.split(dp.Network(1), tuple(FEATURES), tuple(FEATURES), [0] * 7)
    assert records.features[0].tolist() == FEATURES.tolist()


def test_a_linear_model_reads_a_square_tuple_as_rows():
    network = dp.Network(2)
    by_rows, by_array = (
        dp.Records.split(network, form(FEATURES[:3]), TARGETS[:3], [1, 0, 1]) for form in (tuple, list)
    )
    assert dp.LinearObjective(by_rows).records.digest == by_array.digest
    local = dp.Records.local(network, [(tuple(FEATURES[:3]), TARGETS[:3]), (tuple(FEATURES[3:6]), TARGETS[3:6])])
    assert dp.LinearObjective(local).records.features.flatten(0, 1).tolist() == FEATURES[:6].tolist()


def test_a_tuple_of_ragged_rows_holds_the_records():
    records = dp.Records.split(dp.Network(1), (torch.ones(2), torch.ones(2), torch.ones(5)), (0, 1, 0))
    assert first_batch(records).inputs.shape == (2, 2)


def test_a_tuple_that_fits_no_reading_is_refused():
    with pytest.raises(dp.InputError, match="records"):
        dp.Records.split(dp.Network(1), tuple(FEATURES), TARGETS[:5])
