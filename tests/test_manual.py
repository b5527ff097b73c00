"""The examples in the docs, and the recipes, run as they are written."""

import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import pytest
from helpers import launch, torchrun

import dptorch
from dptorch.cli.main import main
from dptorch.cli.manual import algorithm_table, key_reference, survival_table

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
RECIPES = sorted({file.name for file in (ROOT / "recipes").glob("*.py")} - {"common.py", "ddp_hook.py", "hospitals.py"})


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples(work, page):
    (work / "example.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    assert "dp" in runpy.run_path("example.py")


def commands():
    """Every dptorch command that needs none of the reader's own files."""
    lines = (line for page in PAGES for block in blocks(page, "sh") for line in block.replace("\\\n", " ").splitlines())
    own = re.compile(r"path=|run=|resume=|_target_|mnist|config-dir|\$SITE")
    return sorted(
        {line.split(" #")[0].strip() for line in lines if line.startswith("dptorch ") and not own.search(line)}
    )


@pytest.mark.parametrize("line", commands())
def test_commands(work, line):
    arguments = shlex.split(line)[1:]
    shorter = ["rounds=2", "audit.runs=20", "trials=1"] * (arguments[0] not in ("keys", "budget"))
    shorter += ["hydra.launcher.n_jobs=1"] * ("joblib" in line)
    assert main([*arguments, *shorter]) in ((0, 1) if arguments[0] == "audit" else (0,))


@pytest.mark.parametrize("name", RECIPES)
def test_recipes(work, monkeypatch, capsys, name):
    if name == "lora.py":
        pytest.importorskip("peft", reason="the lora extra is not installed")
    monkeypatch.syspath_prepend(ROOT / "recipes")
    monkeypatch.setattr(sys, "argv", [name, "--quick"])
    runpy.run_path(str(ROOT / "recipes" / name), run_name="__main__")
    assert re.search(r"Wrote runs/|pooled|error", capsys.readouterr().out)


@pytest.mark.long
def test_the_tutorial_runs_as_it_is_written(work, capsys):
    """Each command prints the lines that the page shows below it, figures aside."""
    shutil.copy(ROOT / "recipes/hospitals.py", work)
    output = ""
    for language, block in re.findall(r"```(sh|text)\n(.*?)```", (ROOT / "docs/tutorial.md").read_text("utf-8"), re.S):
        for line in block.replace("\\\n", " ").splitlines():
            output += run_in_a_shell(shlex.split(line)) + capsys.readouterr().out if language == "sh" else ""
            assert language == "sh" or wording(line) in wording(output)


def run_in_a_shell(words):
    if words[0] == "dptorch":
        assert main(words[1:]) == 0
        return ""
    result = launch([str(Path(sys.executable).with_name(words[0])), *words[1:]])
    assert result.returncode == 0, result.stderr
    return result.stdout


def wording(text):
    return re.sub(r"[\d.\s]|e-", "", text)


def test_the_api_reference_is_current_and_whole(monkeypatch):
    tools = runpy.run_path(str(ROOT / "docs/tools/reference.py"))
    assert (ROOT / "docs/api.md").read_text(encoding="utf-8") == tools["reference"]()
    monkeypatch.setattr(dptorch.make_private, "__doc__", dptorch.make_private.__doc__.replace("ratio:", ""))
    with pytest.raises(tools["Undocumented"], match="ratio"):
        tools["reference"]()


def test_the_ddp_recipe():
    result = launch([*torchrun(2), str(ROOT / "recipes/ddp_hook.py")])
    assert result.stdout.count("[[ 1.  -2.   0.5]]") == 2, result.stderr


def test_the_table_of_algorithms_is_current():
    assert algorithm_table() in (ROOT / "docs/algorithms.md").read_text(encoding="utf-8")


def test_the_table_of_conditions_is_current():
    assert survival_table() in (ROOT / "docs/networks.md").read_text(encoding="utf-8")


def test_the_key_reference_is_current():
    assert (ROOT / "docs/keys.md").read_text(encoding="utf-8") == key_reference() + "\n"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
