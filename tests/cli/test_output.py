"""Consoles and disks that fail."""

import os
import subprocess
import sys

import pytest
from helpers import launch

COMMAND = [sys.executable, "-m", "dptorch", "run", "privacy.epsilon=1", "out=a"]


@pytest.mark.slow
def test_a_reader_that_leaves_does_not_end_the_run(work):
    process = subprocess.Popen(COMMAND, stdout=subprocess.PIPE)
    process.stdout.readline()
    process.stdout.close()
    assert process.wait(100) == 0
    assert (work / "a/summary.json").exists()


@pytest.mark.slow
def test_a_narrow_code_page_gets_words(work):
    output = launch(COMMAND, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, encoding="cp1252").stdout
    assert "epsilon = 1 at delta = 1e-05" in output
    assert "?" not in output


@pytest.mark.slow
def test_a_full_disk_leaves_no_part_of_a_file_and_names_it(work, run):
    (work / "t.csv").write_text(f"{'x' * 60_000},y\n" + "".join(f"{i % 7},{i % 5}\n" for i in range(40)))
    script = "import resource, sys; from dptorch.cli.main import main; "
    script += "resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000)); sys.exit(main(sys.argv[1:]))"
    result = launch([sys.executable, "-c", script, "data.path=t.csv", "rounds=2", "out=a"])
    assert result.returncode == 1, result.stderr
    assert "a/solution.csv: File too large" in result.stderr, result.stderr
    assert not list(work.glob("a/*solution*"))
    assert run("resume=true out=a")["rounds"] == 2
