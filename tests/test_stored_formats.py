"""Run folders written by earlier releases still open. Add a folder under stored/ for each new format."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import read_rows, solution


@pytest.mark.parametrize("stored", sorted((Path(__file__).parent / "stored").iterdir()), ids=lambda path: path.name)
def test_a_stored_run_predicts_lends_its_schema_and_resumes(run, work, stored):
    shutil.copytree(stored, work, dirs_exist_ok=True)
    run("run=run data.path=table.csv out=predicted.csv", command="predict")
    assert [row[0] for row in read_rows("predicted.csv")[1:]] == [row[2] for row in read_rows("table.csv")[1:]]
    private = run("problem=logistic algorithm=dgd data.path=table.csv data.schema=run/schema.json privacy.epsilon=1")
    assert private["privacy"]["guarantee"] == "certified"
    resumed = run("resume=true out=run rounds=8")["out"]
    np.testing.assert_allclose(solution(resumed), solution(work, "solution_after_8_rounds.csv"), atol=1e-12)
