"""When a run may say certified."""

import json
import shutil

import numpy as np
import openpyxl
import pytest
import torch
from helpers import read_rows, solution
from sklearn.datasets import dump_svmlight_file

import dptorch as dp

PRIVATE = "algorithm=dgd privacy.epsilon=1 rounds=2"
SCHEMA = {
    "target": {"name": "y"},
    "columns": [{"name": "x"}, {"name": "note", "type": "category", "categories": ["a"]}],
}
GIVEN = f"{PRIVATE} data.path=t.csv data.schema=public.json"


@pytest.fixture
def rows(work):
    rows = [f"{i / 10},a,{i % 3}" for i in range(30)]
    write(work, rows)
    (work / "public.json").write_text(json.dumps(SCHEMA))
    return rows


def write(work, rows, header="x,note,y"):
    (work / "t.csv").write_text("\n".join([header, *rows]).strip())


def label(summary):
    return summary["privacy"]["guarantee"]


def test_an_inferred_schema_stays_conditional_wherever_it_is_moved(run, work, rows):
    run("data.path=t.csv rounds=1 out=first")
    shutil.copy("first/schema.json", "moved.json")
    assert label(run(f"{PRIVATE} data.path=t.csv data.schema=moved.json")) == "conditional"
    assert label(run(GIVEN)) == "certified"


def test_a_schema_with_no_source_counts_as_inferred_in_a_runs_folder(run, work, rows):
    run("data.path=t.csv rounds=1 out=first")
    shutil.copy("public.json", "first/schema.json")
    assert label(run(f"{PRIVATE} data.path=t.csv data.schema=first/schema.json")) == "conditional"


def test_a_seed_on_ones_own_data_is_an_assumption(run, rows):
    privacy = run(f"{GIVEN} seed=1")["privacy"]
    assert privacy["guarantee"] == "conditional"
    assert "seed" in privacy["assumptions"][0]
    assert label(run(f"{PRIVATE} seed=1")) == "certified"  # generated data has nothing to hide


def test_two_sheets_of_one_file_share_no_noise(run, work, rows):
    book = openpyxl.Workbook()
    for name in ("first", "second"):
        sheet = book.create_sheet(name)
        for row in ["x,note,y", *rows]:
            sheet.append(row.split(","))
    book.save("t.xlsx")
    line = f"{PRIVATE} data.path=t.xlsx data.schema=public.json seed=1"
    first, again, second = (solution(run(f"{line} data.sheet={n}")["out"]) for n in ("first", "first", "second"))
    assert (first == again).all()
    assert np.abs(first - second).max() > 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    "key", ["data.header=true", "data.delimiter=comma", "data.decimal=point", "data.encoding=ascii"]
)
def test_every_reading_key_changes_seeded_noise(run, rows, key):
    plain, keyed = (solution(run(f"{GIVEN} seed=1 {more}")["out"]) for more in ("", key))
    assert np.abs(plain - keyed).max() > 0.01


@pytest.mark.parametrize("cell", ['"5 ft 11""', '"open'])
def test_a_stray_quote_cannot_take_in_the_next_record(refused, work, rows, cell):
    rows[3], rows[4] = f"1,{cell},2", '1,"a",2'
    write(work, rows)
    assert "quote" in refused(f"run {GIVEN}")


def test_a_cell_of_two_lines_is_still_one_record(run, work, rows):
    rows[3] = '1,"first line\nsecond line",2'
    write(work, rows)
    assert label(run(f"{GIVEN} data.test_fraction=0 agents=30")) == "certified"


@pytest.mark.slow
def test_a_record_cannot_become_the_header(run, refused, work, rows):
    write(work, rows, header="")
    assert label(run(GIVEN)) == "conditional"
    assert label(run(f"{GIVEN} data.header=false")) == "certified"
    write(work, [*rows[:9], "x,note,y", *rows[10:]], header="")
    assert "data.header=false" in refused(f"run {GIVEN}")


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    ["problem=lasso", "problem=ridge", "problem=mlp problem.loss=mse_loss"],
)
@pytest.mark.parametrize("record", ["1e39,a,1", "1e300,a,1", "1,a,1e300"])
def test_an_extreme_record_does_not_end_a_private_run(run, work, rows, problem, record):
    write(work, [record, *rows, record])
    summary = run(f"{GIVEN} {problem}")
    assert label(summary) == "certified"
    assert np.isfinite(solution(summary["out"])).all()


def test_nor_does_one_on_which_the_loss_raises(run, work, rows):
    (work / "own_model.py").write_text(
        "from torch import nn\ndef make(): return nn.Sequential(nn.Linear(2, 4), nn.Linear(4, 1), nn.Sigmoid())"
    )
    write(work, [f"{i},a,{i % 2}" for i in range(20)] + ["1e39,a,1"] * 9)
    summary = run(f"{GIVEN} problem._target_=own_model.make problem.loss=binary_cross_entropy")
    assert np.isfinite(solution(summary["out"])).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["diabetes problem=lasso", "breast_cancer problem=logistic", "digits problem=mlp"])
def test_bundled_tables_have_fixed_schemas(run, name):
    first, second = (run(f"{PRIVATE} data={name} data_seed={seed}") for seed in (1, 2))
    assert label(first) == "certified"
    assert (first["out"] / "schema.json").read_text() == (second["out"] / "schema.json").read_text()


@pytest.mark.slow
def test_a_libsvm_run_whose_keys_fix_everything_is_certified(run, refused, work):
    dump_svmlight_file(np.eye(10), np.arange(10) % 2 * 2 - 1, "t.svm", zero_based=False)
    line = f"{PRIVATE} problem=logistic data.path=t.svm"
    assert label(run(f"{line} data.features=10")) == "certified"
    assert label(run(line)) == label(run(f"{line} data.features=10 data.scale=standard")) == "conditional"
    with open("t.svm", "a") as file:
        file.write("1 0:1\n")
    assert "index 0" in refused(f"run {line} data.features=10")


@pytest.mark.slow
def test_trials_on_ones_own_data_compose(run, rows, capsys):
    together = run(f"{GIVEN} trials=10")["privacy"]["epsilon_of_all_trials"]
    assert together == pytest.approx(3.62, abs=0.005)
    assert "Together the 10 trials" in capsys.readouterr().out
    run(f"{GIVEN} algorithms=[dgd,extra] trials=5".removeprefix("algorithm=dgd"), command="compare")
    assert f"spend ε = {together:.6g}" in capsys.readouterr().out


@pytest.mark.parametrize("name, value", [("lr", 0.2), ("l1", 0.1), ("l2", 0.1)])
@pytest.mark.parametrize("steps_first", [0, 1])
def test_a_setting_cannot_change_after_a_private_state_is_loaded(regression, name, value, steps_first):
    def private():
        objective = dp.LinearObjective(dp.Records.split(dp.Network(2), *regression))
        optimizer = dp.FedAvg(objective.parameters(), objective.network, lr=0.1)
        dp.make_private(optimizer, objective, epsilon=1.0, rounds=5)
        return optimizer, objective

    optimizer, objective = private()
    optimizer.load_state_dict(private()[0].state_dict())
    for _ in range(steps_first):
        optimizer.step(objective)
    optimizer.param_groups[0][name] = value
    with pytest.raises(dp.InputError, match=name):
        optimizer.step(objective)


def test_a_row_of_totals_is_not_trained_on(refused, work, rows):
    write(work, [f"a,{i},1" for i in range(9)] + ["Total,36,9"], header="note,x,y")
    assert "row 11" in refused(f"run {GIVEN}")


def test_a_schema_of_these_very_records_gets_a_warning(run, work, rows, capsys):
    write(work, [f"{i / 7},a,{i % 3}" for i in range(30)])
    run("data.path=t.csv out=own.json", command="schema")
    run(f"{PRIVATE} data.path=t.csv data.schema=own.json")
    assert "made from these very records" in capsys.readouterr().out


def test_a_release_of_a_libsvm_file_names_no_label_of_a_record(run, work):
    dump_svmlight_file(np.eye(10), [7731, *np.arange(9) % 2], "t.svm", zero_based=False)
    out = run(f"{PRIVATE} problem=multinomial data.path=t.svm data.features=10 data.positive=[1]")["out"]
    assert "7731" not in "".join(row[0] for row in read_rows(out / "release/coefficients.csv"))


def test_a_module_cannot_replay_its_noise_in_another_mode(regression):
    def private():
        module = torch.nn.Sequential(torch.nn.Dropout(), torch.nn.Linear(6, 1))
        objective = dp.ModuleObjective(dp.Records.split(dp.Network(1), *regression), module, torch.nn.MSELoss())
        optimizer = dp.FedAvg(objective.parameters(), objective.network)
        dp.make_private(optimizer, objective, epsilon=1.0, rounds=5)
        return optimizer, objective

    (optimizer, objective), saved = private(), private()
    objective.load_state_dict(saved[1].state_dict())
    optimizer.load_state_dict(saved[0].state_dict())
    objective.module.eval()
    with pytest.raises(dp.InputError, match="mode"):
        optimizer.step(objective)
    objective.module.train()
    optimizer.step(objective)
