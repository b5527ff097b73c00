"""OUT/release: the model, its public schema and its guarantee, and nothing else."""

import errno
import os
import shutil
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from dptorch import __version__
from dptorch._utils.files import write_text
from dptorch.data.dataset import Dataset
from dptorch.tasks.learning.models.description import Description
from dptorch.tasks.task import Task
from dptorch.training.reports.privacy_statement import Promise, promise_text
from dptorch.training.run_folder import write_json

FORMAT = 1
_WITHHELD = (
    "There is no release folder, and no file here is safe to share: the schema was read from the records, and can "
    "show a category that one person holds. Give the run a public schema, which dptorch schema writes."
)


def write_release(folder: Path, task: Task, dataset: Dataset) -> list[str]:
    """Copies the model that the run has written. The folder appears whole, or not at all."""
    release = folder / "release"
    with suppress(FileNotFoundError):  # moved first, so that no other host finds it half removed
        shutil.rmtree(release.rename(folder / f".release-{os.urandom(4).hex()}"), ignore_errors=True)
    if dataset.schema is not None and dataset.public_schema is None:
        return [_WITHHELD]
    with TemporaryDirectory(prefix=".release-", dir=folder) as scratch:
        draft = Path(scratch, "release")
        draft.mkdir()
        for name in ("model.pt", "coefficients.csv"):
            if (folder / name).exists():
                shutil.copy(folder / name, draft)
        Description.of_run(task.config, folder).save(draft / "model.json")
        if dataset.public_schema is not None:
            dataset.public_schema.save(draft / "schema.json")
        _write_guarantee(draft, task)
        _put_in_place(draft, release)
    return ["Share the run's release folder, and nothing else: it holds only what this guarantee covers."]


def _put_in_place(draft: Path, release: Path) -> None:
    """Another host that shares the folder may just have put its own copy there."""
    try:
        draft.rename(release)
    except OSError as error:
        if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
            raise


def _write_guarantee(folder: Path, task: Task) -> None:
    config, privacy = task.config, task.guarantee.summary(task.rounds)
    facts = {"algorithm": config.algorithm.name, "agents": task.network.agents, "rounds": task.rounds}
    write_json(folder / "guarantee.json", {"format": FORMAT, "dptorch": __version__, **facts, "privacy": privacy})
    promise = Promise(
        kind=task.guarantee.kind,
        epsilon=privacy["epsilon"],
        delta=privacy["delta"],
        adjacency=privacy["adjacency"],
        adversary=privacy["adversary"],
        assumptions=task.guarantee.assumptions,
        seeded=task.guarantee.seeded,
        trials=config.trials,
        unit=config.privacy.unit,
        learned_schema=config.learns_its_schema,
        method="{algorithm} on {agents:,} agents for {rounds:,} rounds".format(**facts) + f", in dptorch {__version__}",
        files=sorted(file.name for file in folder.iterdir()),
    )
    write_text(folder / "README.md", promise_text(promise))
