"""The wheel, as a type checker in a user's project sees it."""

import os
import shutil
import sys
import zipfile
from pathlib import Path

import pytest
from helpers import launch

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
SCRIPT = """import dptorch as dp

network = dp.Network(3, trials=2)
objective = dp.LinearObjective(dp.Records.split(network, [[1.0], [2.0], [3.0]], [1.0, 2.0, 3.0]))
steps: int = dp.make_optimizer(dp.DGD, objective, rounds=5, budget=dp.Budget(1.0)).gossip_steps
dp.Network(3, trials="many")
dp.NoSuchThing()
dp.EXTRA(objective.parameters(), network, momentum=0.9)
"""


def test_mypy_checks_a_script_against_the_wheel(work):
    for folder in ("dptorch", "conf"):
        shutil.copytree(ROOT / folder, work / "source" / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for file in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / file, work / "source")
    built = launch(
        [sys.executable, "-c", "from setuptools.build_meta import build_wheel; build_wheel('..')"], cwd="source"
    )
    assert built.returncode == 0, built.stderr
    with zipfile.ZipFile(next(work.glob("*.whl"))) as wheel:
        wheel.extractall("site")
    shipped = {file.relative_to("site") for file in Path("site").rglob("*.py")}
    assert {file.relative_to(ROOT) for file in (ROOT / "dptorch").rglob("*.py")} <= shipped
    (work / "script.py").write_text(SCRIPT)
    (work / "mypy.ini").write_text("[mypy]\n[mypy-torch.*,networkx.*,scipy.*]\nfollow_imports = skip\n")  # for speed
    report = launch([sys.executable, "-m", "mypy", "script.py"], env=os.environ | {"PYTHONPATH": "site"}).stdout
    assert [line.split(":")[1] for line in report.splitlines() if ": error:" in line] == ["6", "7", "8"], report
