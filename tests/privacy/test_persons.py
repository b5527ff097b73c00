"""User-level DP: what one person can move, and that nothing shows how many rows they have."""

import json
import math
import pickle
import runpy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
import torch.nn.functional as F
from helpers import PRIVATE_METHODS

import dptorch as dp
from dptorch.api.keywords import settings_of
from dptorch.comm.hooks import Recorder
from dptorch.data.person_ids import checked_persons
from dptorch.errors import InputError
from dptorch.optim.registry import shipped_algorithms
from dptorch.tasks.building import build_task
from dptorch.tasks.world import World

pytestmark = pytest.mark.filterwarnings("ignore")

SCHEMA = dp.make_schema(pd.DataFrame({"a": [-1, 1.5], "b": [-1, 1.5], "y": [0, 1]}))
PRIVATE = {"id": "who", "unit": "person", "epsilon": 8.0, "seed": 1, "schema": SCHEMA}
LEARNED = {"schema": "private", "target": "y", "positive": 1, "agents": 2}
ALGORITHMS = [
    name
    for name, kind in shipped_algorithms().items()
    if kind in PRIVATE_METHODS and kind.traits.solves == "learning" and kind.traits.budget != "claimed"
]


def visits(persons=60, seed=0):
    generator = np.random.default_rng(seed)
    who = np.repeat(np.arange(persons), generator.integers(1, 5, persons))
    a, b = generator.normal(size=(2, len(who)))
    return pd.DataFrame({"who": who, "a": a, "b": b, "y": (a + generator.normal(size=len(who)) > 0) * 1})


def disguised(frame, repeats=7):
    """The same persons in shuffled rows, of whom the first five have each of their rows several times."""
    return pd.concat([frame, *[frame[frame.who < 5]] * (repeats - 1)]).sample(frac=1, random_state=0)


def task_of(problem, data, **keywords):
    return build_task(settings_of(problem, data, PRIVATE | keywords)[0], World())


def flat(recorder):
    return torch.cat([sent.payload.flatten().double() for sent in recorder.view]).numpy()


def messages(problem, data, **keywords):
    task = task_of(problem, data, **keywords)
    recorder = task.network.register_hook(Recorder())
    for _ in range(task.rounds):
        task.optimizer.step(task.closure)
    return flat(recorder)


# Sensitivity. Both inputs get the same noise, so the difference of two releases is that of the noise-free ones.


def objective_with(rows, targets, kind, batch_size=None, trials=1):
    """Person 0 has these rows, and is the first of agent 0. With ``ragged``, agent 1 has a very large person."""
    frame = visits()
    frame = frame[frame.who > 0]
    if kind == "ragged":
        frame = pd.concat([frame, *[frame[frame.who == 25]] * 1500])
    X = np.vstack([rows, frame[["a", "b"]]])
    y = np.concatenate([targets, frame.y])
    who = np.concatenate([np.zeros(len(rows)), frame.who])
    records = dp.Records.split(dp.Network(3, trials), sp.csr_array(X) if kind == "sparse" else X, y, persons=who)
    assert (records.tiles is not None) == (kind == "ragged")
    if kind == "module":
        torch.manual_seed(0)
        return dp.ModuleObjective(records, torch.nn.Linear(2, 1, bias=False), F.mse_loss, batch_size=batch_size)
    return dp.LinearObjective(records, intercept=False, batch_size=batch_size)


def private(objective, algorithm=dp.FedAvg, **settings):
    optimizer = algorithm(objective.parameters(), objective.network, **settings)
    return optimizer, dp.make_private(optimizer, objective, rounds=9, epsilon=50.0, clip=0.5, unit="person", seed=0)


def gradient_shift(one, other, kind, batch_size=None):
    """Each trial's shift of the agents' gradients, over the stated sensitivity."""
    released = []
    for rows, targets in (one, other):
        objective = objective_with(rows, targets, kind, batch_size, trials=6)
        _, mechanism = private(objective)
        released.append(objective.network.by_agent(objective.gradient(objective.point())))
    return (released[1] - released[0]).square().sum((0, 2)).sqrt().numpy() / mechanism.sensitivity


KINDS = ["dense", "sparse", "ragged", "module"]


@pytest.mark.parametrize("kind", KINDS)
def test_forty_opposite_rows_move_a_gradient_by_its_sensitivity(kind):
    rows = np.tile([5.0, 0.0], (40, 1))
    shift = gradient_shift((rows, np.full(40, 100.0)), (rows, np.full(40, -100.0)), kind)
    np.testing.assert_allclose(shift, 1, atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_a_person_is_sampled_with_all_their_rows_or_with_none(kind):
    rows = np.tile([5.0, 0.0], (40, 1))
    shift = gradient_shift((rows, np.full(40, 100.0)), (rows[:3], np.full(3, -100.0)), kind, batch_size=10)
    assert set(shift.round(3)) == {0, 1}


@pytest.mark.parametrize("kind", KINDS)
def test_any_other_rows_move_a_gradient_less(kind):
    generator = np.random.default_rng(0)
    one, other = ((100 * generator.standard_cauchy((m, 2)), generator.normal(size=m)) for m in (40, 7))
    other[0][0] = np.nan
    assert gradient_shift(one, other, kind).max() < 1


def test_rows_are_clipped_before_they_are_weighed():
    """Clipping the mean would leave C, and weighing first would leave more: one row of four pulls the other way."""
    rows = np.tile([5.0, 0.0], (4, 1))
    shift = gradient_shift((rows, np.array([100.0, 100, 100, -1e4])), (0 * rows, np.zeros(4)), "dense")
    np.testing.assert_allclose(shift, (3 - 1) / 4 / 2)


@pytest.mark.parametrize("kind", KINDS[:3])
@pytest.mark.parametrize(("whitening", "other_row"), [("gram", [0.0, 9.0]), ("mean", [-9.0, 0.0])])
def test_forty_rows_move_the_moments_by_their_sensitivity(kind, whitening, other_row):
    released = []
    for row in ([9.0, 0.0], other_row):
        objective = objective_with(np.tile(row, (40, 1)), np.zeros(40), kind)
        optimizer, mechanism = private(objective, dp.DPNewton, whitening=whitening, squared_norm=2.0)
        optimizer.step(objective)
        released.append(60 * optimizer.memory["moments"][0])  # the sum over the 60 persons
    stated = mechanism.reserve.deviation(whitening, 2.0) / mechanism.reserve.events[whitening].noise_multiplier
    assert float((released[1] - released[0]).norm()) == pytest.approx(stated)


def test_forty_rows_move_each_histogram_by_its_sensitivity():
    frame = visits(600).assign(ward="east")
    released = []
    for value, ward in ((0.3, "east"), (-0.3, "west")):
        person = pd.DataFrame({"who": [-1] * 40, "a": value, "b": value, "y": 0, "ward": ward})
        data = pd.concat([person, frame])
        release = task_of("logistic", data, **LEARNED, categorical=["ward"], test_fraction=0.0).preprocessing
        sums = {}
        noisy = release.reserve.release

        def noting(name, counts, bound, release=release, sums=sums, noisy=noisy):
            stated = release.reserve.deviation(name, bound) / release.reserve.events[name].noise_multiplier
            sums[name] = counts / stated
            first = released[0][name] * stated if released else counts
            return noisy(name, first, bound)  # later bins follow from the same earlier messages

        release.reserve.release = noting
        release.run()
        released.append(sums)
    shifts = [float((released[1][name] - released[0][name]).norm()) for name in released[0]]
    assert shifts == pytest.approx([1, 1, 1, 1])


# Nothing shows the numbers of rows.


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_no_algorithm_shows_how_many_rows_anyone_has(algorithm):
    frame = visits(61)
    settings = {"algorithm": algorithm, "rounds": 2, "agents": 4, "test_fraction": 0.1}
    expected = messages("logistic", frame, **settings)
    np.testing.assert_allclose(messages("logistic", disguised(frame), **settings), expected, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "settings"),
    [
        ("logistic", {"algorithm": "dgd", "batch_size": 4, "epochs": 1, "trials": 2}),
        ("logistic", {"algorithm": "fedavg", "batch_size": 4, "rounds": 2, "partition": "dirichlet"}),
        ("logistic", {"algorithm": "dp_dzoa", "batch_size": 4, "rounds": 2, "directions": 2}),
        ("logistic", {"algorithm": "curator", "batch_size": 4, "rounds": 2, "adjacency": "add_remove"}),
        ("logistic", {"noise": "cancelling", "rounds": 2}),
        ("ridge", {"whitening": "mean", "rounds": 2}),
        ("mlp", {"batch_size": 4, "epochs": 1}),
        ("mlp", {"algorithm": "dp_dzoa", "batch_size": 2, "rounds": 1, "directions": 1}),
    ],
    ids=str,
)
def test_nor_do_batches_partitions_noise_modules_or_tiles(problem, settings):
    frame = visits()
    repeats = 300 if problem != "mlp" else 3
    expected = messages(problem, frame, **settings)
    np.testing.assert_allclose(messages(problem, disguised(frame, repeats), **settings), expected, atol=1e-5)


@pytest.mark.parametrize("agents", [1, 2])
def test_nor_does_a_data_set_that_is_read_lazily(agents):
    def sent(frame):
        pairs = torch.utils.data.TensorDataset(torch.tensor(frame[["a", "b"]].to_numpy()), torch.tensor(frame.y.array))
        items = torch.utils.data.Subset(pairs, range(len(pairs)))
        settings = {"schema": None, "id": frame.who, "agents": agents, "rounds": 2, "batch_size": 9}
        return messages("mlp", items, algorithm="fedavg", local_steps=1, **settings)

    np.testing.assert_allclose(sent(disguised(visits())), sent(visits()), atol=1e-5)


@pytest.mark.slow
def test_nor_does_the_release_folder_with_a_learned_schema(work):
    frame = visits(600)
    for name, data in (("one", frame), ("other", disguised(frame))):
        dp.fit("logistic", data, **PRIVATE | LEARNED, out=name)

    def contents(folder):
        rounded = {"parse_float": lambda text: round(float(text), 8)}
        files = {file.name: json.loads(file.read_text(), **rounded) for file in folder.glob("*.json")}
        weights = torch.load(folder / "model.pt")["weight"].round(decimals=8).tolist()
        return files, weights, (folder / "README.md").read_text()

    assert contents(work / "one/release") == contents(work / "other/release")


@pytest.mark.slow
def test_one_row_for_each_person_is_the_run_on_records():
    frame = visits().assign(who=lambda rows: np.arange(len(rows)))

    def gradient(unit):
        records = dp.Records.split(dp.Network(3), frame[["a", "b"]].to_numpy(), frame.y.to_numpy(), persons=frame.who)
        objective = dp.LinearObjective(records, "logistic", batch_size=9)
        dp.make_optimizer(dp.FedAvg, objective, rounds=2, budget=dp.Budget(1.0, unit=unit), seed=0)
        return objective.gradient(objective.point())

    torch.testing.assert_close(gradient("person"), gradient("record"))


@pytest.mark.slow
def test_sites_on_two_ranks_gather_no_number_of_rows(work, scripts_on_two_ranks):
    script = Path(__file__).parents[1] / "scripts/persons_on_ranks.py"
    models, gathered = pickle.loads((scripts_on_two_ranks / "persons1").read_bytes())
    np.testing.assert_allclose(models, [runpy.run_path(str(script))["fits"](1)] * 2, atol=1e-5)
    assert len(gathered[0]) > 10
    assert gathered[0] == gathered[1]


# Ids


def test_ids_are_read_exactly():
    ids = ["007", 7, 7.0, "7", 2**60, 2**60 + 1, 0.5, "a"]
    assert checked_persons(ids, 8).tolist() == [4, 0, 0, 0, 1, 2, 3, 5]


@pytest.mark.parametrize("form", ["frame", "csv", "parquet"])
def test_large_ids_stay_apart_in_a_table(work, form):
    frame = visits().assign(who=lambda rows: rows.who + 2**60)
    if form != "frame":
        getattr(frame, f"to_{form}")(f"visits.{form}", index=False)
    np.testing.assert_array_equal(
        messages("logistic", frame if form == "frame" else f"visits.{form}", rounds=1),
        messages("logistic", visits(), rounds=1),
    )


def halves(frame, overlap=0):
    return [frame[frame.who < 30 + overlap], frame[frame.who >= 30]]


FRAME = visits()
ARRAYS = (FRAME[["a", "b"]].to_numpy(), FRAME.y.to_numpy())
ALTERNATING = np.arange(len(FRAME)) % 2


@pytest.mark.parametrize(
    ("data", "keywords", "cause"),
    [
        (FRAME, {"id": None}, "Add data.id"),
        (FRAME, {"id": "whom"}, "no column 'whom'"),
        (FRAME, {"id": "a"}, "as a feature"),
        (FRAME, {"id": "y"}, "both data.id and the target"),
        (FRAME, {"id": FRAME.who}, "its column's name"),
        (FRAME, {"algorithm": "dzoa"}, "Use dp_dzoa"),
        (FRAME, {"agents": 50}, "than persons"),
        (FRAME.assign(who=FRAME.who.where(FRAME.index != 3)), {}, "row 4, column 'who' has no id"),
        (FRAME.assign(who=FRAME.who + 2.0**60), {}, "floats so large"),
        (FRAME.assign(who=FRAME.who.astype("float32") + 2**25), {}, "floats so large"),
        (FRAME.assign(site=ALTERNATING), {"partition_column": "site"}, "at another agent"),
        (FRAME.assign(train=ALTERNATING), {"split_column": "train"}, "both training and test"),
        (halves(FRAME, overlap=1), {}, "at another agent"),
        (ARRAYS, {"schema": None}, "one id for each record"),
        (ARRAYS, {"schema": None, "id": FRAME.who[1:]}, "Give one id for each"),
        (ARRAYS, {"schema": None, "id": FRAME.who.to_dict()}, "a list or an array"),
        (ARRAYS, {"schema": None, "id": [None, *FRAME.who[1:]]}, "Record 0 has no id"),
        (ARRAYS, {"schema": None, "id": FRAME.who, "owners": ALTERNATING}, "at another agent"),
        ([ARRAYS, ARRAYS], {"schema": None, "id": [FRAME.who, FRAME.who]}, "at another agent"),
        ([ARRAYS, ARRAYS], {"schema": None, "id": FRAME.who}, "a list with the ids of each"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(data, keywords, cause):
    with pytest.raises(InputError, match=cause):
        task_of("logistic", data, **keywords)


def test_an_own_loop_needs_persons():
    with pytest.raises(InputError, match="Give persons"):
        private(dp.LinearObjective(dp.Records.split(dp.Network(2), *ARRAYS)))


@pytest.mark.slow
def test_a_run_resumes_with_its_persons(work):
    settings = PRIVATE | {"algorithm": "dgd", "batch_size": 4, "rounds": 4, "checkpoint_every": 2, "out": "run"}
    whole = dp.fit("logistic", FRAME, **settings)
    max(work.glob("run/checkpoints/*.pt")).unlink()
    resumed = dp.fit("logistic", FRAME, **settings, resume=True)
    np.testing.assert_array_equal(resumed.predict_proba(FRAME), whole.predict_proba(FRAME))
    with pytest.raises(InputError, match="the data is not the same"):
        dp.fit("logistic", FRAME.assign(who=FRAME.who[::-1].to_numpy()), **settings, resume=True)


def test_a_state_does_not_load_for_other_persons():
    def optimizer(who):
        return private(dp.LinearObjective(dp.Records.split(dp.Network(1), *ARRAYS, persons=who)))[0]

    state = optimizer(FRAME.who).state_dict()
    with pytest.raises(InputError, match="persons"):
        optimizer(FRAME.who[::-1]).load_state_dict(state)


# Labels and warnings


@pytest.mark.parametrize(
    ("data", "keywords", "assumed"),
    [
        (FRAME, {}, False),
        (FRAME, {"test": FRAME}, False),
        (halves(FRAME), {}, True),
        (FRAME.assign(site=FRAME.who % 2), {"partition_column": "site"}, True),
    ],
    ids=["one table", "a test table", "sites", "a column"],
)
def test_one_site_is_assumed_unless_the_run_deals_the_persons_out(data, keywords, assumed):
    guarantee = task_of("logistic", data, seed=None, **keywords).guarantee
    assert ("each person has records at one agent only" in guarantee.assumptions) == assumed
    assert guarantee.kind == ("conditional" if assumed else "certified")
    assert "one person are replaced by any number" in guarantee.adjacency


@pytest.mark.parametrize(
    ("data", "keywords", "warns"),
    [
        (FRAME, {}, True),
        (FRAME.rename(columns={"who": "patientId"}), {"id": None}, True),
        (ARRAYS, {"id": FRAME.who, "schema": None}, True),
        (FRAME.drop_duplicates("who"), {}, False),
        (FRAME, {"unit": "person"}, False),
        (FRAME, {"epsilon": None}, False),
        (FRAME.assign(site_id=ALTERNATING), {"id": None, "partition_column": "site_id"}, False),
    ],
    ids=["id", "left out", "arrays", "distinct", "persons", "no budget", "partition"],
)
def test_repeated_ids_get_a_warning_where_rows_are_protected(data, keywords, warns):
    with warnings.catch_warnings(record=True, action="always") as caught:
        dp.fit("logistic", data, **PRIVATE | {"unit": "record", "rounds": 1} | keywords)
    assert any("up to 4 rows" in str(warning.message) for warning in caught) == warns


def test_without_a_budget_the_unit_changes_nothing():
    fits = [dp.fit("logistic", FRAME, id="who", unit=unit, rounds=3) for unit in ("person", "record")]
    np.testing.assert_array_equal(*(fit.predict_proba(FRAME) for fit in fits))


# The audit


def test_the_canary_is_a_person_of_many_rows_who_moves_a_gradient_by_its_sensitivity():
    config, _ = settings_of("logistic", FRAME, PRIVATE | {"algorithm": "dgd", "clip": 0.1, "row_norm": 100.0})
    objectives = [build_task(config, World(), canary=side).closure for side in (0, 1)]
    assert [objective.records.persons.most_records for objective in objectives] == [25, 40]
    one, other = (objective.gradient(objective.point()) for objective in objectives)
    assert math.isclose((one - other).norm(), objectives[0].mechanism.sensitivity, rel_tol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("keys", ["algorithm=dgd rounds=1", "data.schema=private"])
def test_an_audit_finds_the_person_but_not_beyond_the_budget(run, keys):
    visits().to_csv("visits.csv", index=False)
    common = "data=file data.path=visits.csv data.id=who data.target=y data.positive=1 problem=logistic agents=2 seed=0"
    folder = run(f"{common} privacy.unit=person privacy.epsilon=400 audit.runs=100 {keys}", command="audit")["out"]
    found = json.loads((folder / "audit.json").read_text())
    assert 0 < found["lower_bound"] < found["stated_epsilon"]
