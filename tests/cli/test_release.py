"""dptorch schema, a run's release folder, and predicting from that alone."""

import json
import shutil

import pytest
from helpers import read_rows

PRIVATE = "algorithm=dgd problem=logistic privacy.epsilon=2 rounds=3 data.path=private.csv"


@pytest.fixture
def tables(work):
    rows = [f"{20 + i},{'ab'[i % 2]},{('no', 'yes')[i % 3 == 0]}" for i in range(30)]
    (work / "public.csv").write_text("\n".join(["age,ward,ill", *rows[:10]]))
    (work / "private.csv").write_text("\n".join(["age,ward,ill", *rows[10:], *["33,rare disease,yes"] * 3]))


@pytest.fixture
def release(run, tables):
    run("data.path=public.csv out=schema.json", command="schema")
    return lambda more="": run(f"{PRIVATE} data.schema=schema.json {more}")["out"] / "release"


def test_a_schema_from_public_rows_holds_their_statistics(run, work, tables):
    run("data.path=public.csv out=schema.json", command="schema")
    schema = json.loads((work / "schema.json").read_text())
    assert schema["columns"][0]["center"] == 24.5
    assert schema["columns"][1]["categories"] == ["a", "b"]
    assert schema["target"]["classes"] == ["no", "yes"]
    assert not (work / "runs").exists()


@pytest.mark.slow
def test_a_template_from_a_header_works_once_it_is_filled_in(run, refused, work, tables):
    (work / "header.csv").write_text("age,ward,ill\n")
    run("data.path=header.csv data.categorical=[ward] problem=logistic out=schema.json", command="schema")
    assert "ward" in refused(f"run {PRIVATE} data.schema=schema.json")
    schema = json.loads((work / "schema.json").read_text())
    schema["columns"][1]["categories"] = ["a", "b"]
    schema["target"]["classes"] = ["no", "yes"]
    (work / "schema.json").write_text(json.dumps(schema))
    assert run(f"{PRIVATE} data.schema=schema.json")["privacy"]["guarantee"] == "certified"
    assert "exists already" in refused("schema data.path=header.csv out=schema.json")


def test_a_release_holds_no_seed_metric_or_private_category(release):
    folder = release("seed=987654321")
    names = {"README.md", "coefficients.csv", "guarantee.json", "model.json", "model.pt", "schema.json"}
    assert {file.name for file in folder.iterdir()} == names
    text = b"".join(file.read_bytes() for file in folder.iterdir())
    for secret in (b"987654321", b"rare", b"objective", b"private.csv"):
        assert secret not in text
    statement = (folder / "README.md").read_text("utf-8")
    for words in ("ε = 2 ", "conditional", "eavesdropper"):
        assert words in statement


def test_there_is_no_release_from_an_inferred_schema(run, tables, capsys):
    assert not (run(PRIVATE)["out"] / "release").exists()
    assert "no file here is safe" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("problem", ["", "problem=mlp"])
def test_a_release_alone_predicts_as_its_run_does(run, release, problem):
    folder = release(problem)
    run(f"run={folder.parent} data.path=public.csv out=whole.csv", command="predict")
    shutil.move(folder, "received")
    shutil.rmtree(folder.parent)
    run("run=received data.path=public.csv out=alone.csv", command="predict")
    assert read_rows("alone.csv") == read_rows("whole.csv")
    assert len(read_rows("alone.csv")) == 11


@pytest.mark.slow
def test_a_release_runs_no_code_unless_it_is_trusted(run, refused, release, work):
    folder = release("problem=mlp")
    (work / "senders_code.py").write_text("open('imported', 'w').close()\nfrom dptorch.problems.models import mlp")
    model = json.loads((folder / "model.json").read_text())
    (folder / "model.json").write_text(json.dumps(model | {"maker": "senders_code.mlp"}))
    line = f"run={folder} data.path=public.csv out=p.csv"
    assert "trust_code=true" in refused(f"predict {line}")
    assert not (work / "imported").exists()
    run(f"{line} trust_code=true", command="predict")
    assert (work / "imported").exists()
