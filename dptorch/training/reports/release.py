"""The release folder of a private run: the model, its schema, its guarantee, and only what that covers."""

import errno
import os
import shutil
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from dptorch import __version__
from dptorch._utils.files import write_text
from dptorch._utils.json_files import write_json
from dptorch.tasks.learning.models.solution import LearnedSolution
from dptorch.tasks.task import Task
from dptorch.training.reports.privacy_statement import PrivacyStatement, statement_text
from dptorch.training.reports.summary import privacy_summary

FORMAT = 1
_SHARE_IT = "Share the run's release folder, and nothing else: it holds only what this guarantee covers."
_WITHHELD = (
    "There is no release folder, and no file here is safe to share: the schema was read from the records, and can "
    "show a category that one person holds. Give the run a public schema, which dptorch schema writes."
)


def write_release(folder: Path, task: Task, solution: LearnedSolution) -> str:
    """Write ``folder``/release, which appears whole or not at all, and return what to tell the user of it."""
    release = folder / "release"
    with suppress(FileNotFoundError):  # an old one is moved first, so that no other host finds it half removed
        shutil.rmtree(release.rename(folder / f".release-{os.urandom(4).hex()}"), ignore_errors=True)
    if solution.model.schema is not None and solution.public_schema is None:
        return _WITHHELD
    with TemporaryDirectory(prefix=".release-", dir=folder) as scratch:
        draft = Path(scratch, "release")
        draft.mkdir()
        replace(solution.model, schema=solution.public_schema).save(draft)
        if solution.has_a_forest_plot:
            solution.save_the_forest_plot(draft)
        if "noisy_metrics" in (findings := task.findings()):
            write_json(draft / "metrics.json", {"format": FORMAT, "metrics": findings["noisy_metrics"]})
        _write_guarantee(draft, task)
        _put_in_place(draft, release)
    return _SHARE_IT


def _put_in_place(draft: Path, release: Path) -> None:
    """Move the draft into place, unless another host that shares the folder has just put its own copy there."""
    try:
        draft.rename(release)
    except OSError as error:
        if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
            raise


def _write_guarantee(folder: Path, task: Task) -> None:
    """Write the guarantee twice: as guarantee.json for programs, and as README.md for people."""
    config = task.config
    algorithm = config.algorithm.name
    agents = task.network.agents
    privacy = privacy_summary(task)
    facts = {
        "dptorch": __version__,
        "algorithm": algorithm,
        "agents": agents,
        "rounds": task.rounds,
        "trials": config.trials,
    }
    write_json(folder / "guarantee.json", {"format": FORMAT, **facts, "privacy": privacy})
    statement = PrivacyStatement(
        kind=task.guarantee.kind,
        epsilon=privacy["epsilon"],
        delta=privacy["delta"],
        adjacency=privacy["adjacency"],
        adversary=privacy["adversary"],
        assumptions=task.guarantee.assumptions,
        seeded=task.guarantee.seeded,
        trials=config.trials,
        epsilon_of_all_trials=privacy["epsilon_of_all_trials"],
        unit=config.privacy.unit,
        learned_schema=config.learns_its_schema or bool(task.guarantee.earlier_releases),
        method=f"{algorithm} on {agents:,} agents for {task.rounds:,} rounds, in dptorch {__version__}",
        files=sorted(file.name for file in folder.iterdir()),
        cautions=task.public_warnings(),
    )
    write_text(folder / "README.md", statement_text(statement))
