"""data.schema=private."""

import json
import shutil

import numpy as np
import pytest
from helpers import read_rows, solution

from dptorch.cli.main import main
from dptorch.privacy.one_off_releases import Reserve

LINE = "data.path=t.csv data.schema=private data.categorical=[ward] privacy.epsilon=2 privacy.noise=cancelling"


def write(work, rows=5000, header="density,gain,days,gaps,ward,y"):
    generator = np.random.default_rng(0)
    z = generator.normal(size=(rows, 5))
    columns = [
        (0.994 + 0.003 * z[:, 0]).round(6),
        np.where(z[:, 1] > 1, 5000 + 1000 * z[:, 2], 0).round(),
        np.where(z[:, 2] > 1, 200, -1),
        np.where(z[:, 4] > 0.3, "", (50 + 10 * z[:, 3]).round(1).astype(str)),
        ["one person's ward", *generator.choice(["north", "south"], rows - 1)],
        (1e4 + 300 * z[:, 0] + 100 * generator.normal(size=rows)).round(),
    ]
    (work / "t.csv").write_text(
        "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))]).strip()
    )


@pytest.mark.slow
def test_one_command_gives_a_certified_model_that_names_no_category(run, work):
    write(work)
    summary = run(LINE)
    privacy, text = summary["privacy"], (summary["out"] / "release/schema.json").read_text()
    assert privacy["guarantee"] == "certified"
    assert 1.999 < privacy["epsilon"] <= 2
    assert summary["metrics"]["test_r2"] > 0.85
    assert "north" not in text
    assert "person" not in text
    density, gain, days, gaps, ward = json.loads(text)["columns"]
    assert density["center"] == pytest.approx(0.994, abs=0.003)
    assert 0.002 < density["scale"] < 0.006
    assert 1000 < gain["scale"] < 3000
    assert 15 < days["scale"] < 150
    assert gaps["fill"] == pytest.approx(50, abs=5)
    assert 2 <= len(ward["categories"]) <= 6
    run(f"run={summary['out']}/release data.path=t.csv out=p.csv", command="predict")
    predicted, true = (
        np.array([r[k] for r in read_rows(f)[1:]], dtype=float) for f, k in (("p.csv", 0), ("t.csv", -1))
    )
    assert np.corrcoef(predicted, true)[0, 1] > 0.9


def test_a_file_with_no_header_is_certified_too(run, work):
    write(work, header="")
    assert run(f"{LINE} data.categorical=[4] data.header=false")["privacy"]["guarantee"] == "certified"


def test_a_small_table_is_refused_before_anything_is_released(refused, work):
    write(work, rows=200)
    assert "needs about" in refused(f"run {LINE}")
    assert not (work / "runs").exists()


@pytest.mark.slow
def test_a_resumed_run_replays_its_histograms_or_is_refused(run, refused, work):
    write(work)
    expected = solution(run(f"{LINE} out=run checkpoint_every=10")["out"])
    max(work.glob("run/checkpoints/rank*")).unlink()
    assert (solution(run("resume=true out=run")["out"]) == expected).all()
    assert "privacy.epsilon" in refused("run resume=true out=run privacy.epsilon=3")
    (work / "t.csv").write_text((work / "t.csv").read_text().replace("north", "west"))
    assert "differs in data" in refused("run resume=true out=run")
    shutil.rmtree(work / "run/checkpoints")
    assert "a second time" in refused("run resume=true out=run")


@pytest.mark.slow
@pytest.mark.parametrize("weakening, status", [(1, 0), (100, 1)])
def test_the_audit_passes_it_and_catches_a_planted_fault(work, monkeypatch, weakening, status):
    write(work, rows=2500)
    deviation = Reserve.deviation
    monkeypatch.setattr(Reserve, "deviation", lambda *given: deviation(*given) / weakening)
    assert main(["audit", *LINE.split(), "audit.runs=300", "seed=0"]) == status
