"""``load``: the result of a finished run, or the model of a release folder."""

import csv
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from torch import nn

from dptorch._compat.run_folders import description_of_a_run
from dptorch._utils.global_generators import kept_generators
from dptorch._utils.json_files import read_json
from dptorch.api.guarantee import PrivacyReport
from dptorch.api.result import Result
from dptorch.config.keys import Config, Problem
from dptorch.config.losses import linear_loss
from dptorch.config.objects import IN_MEMORY
from dptorch.config.stored import load_config
from dptorch.data.schema import Schema
from dptorch.errors import InputError
from dptorch.problems.losses import LOSSES, Loss, resolve_loss
from dptorch.problems.neural.functional_module import copy_of
from dptorch.tasks.learning.models.coefficients import Coefficients
from dptorch.tasks.learning.models.description import Description
from dptorch.tasks.learning.models.modules import make_module
from dptorch.tasks.learning.models.solution import LearnedSolution
from dptorch.tasks.learning.models.trained import PICKLED_MODULE, TrainedModel
from dptorch.tasks.task import Solution
from dptorch.training.reports.record import History


def load(
    folder: str | os.PathLike[str],
    *,
    module: nn.Module | None = None,
    loss: Loss | type[Loss] | None = None,
    trust_code: bool = False,
) -> Result:
    """Return the ``Result`` of a finished run, or of a release folder that someone has sent you.

    A release folder has the model and its guarantee, and no raw metrics. Loading it runs none of the sender's code
    unless you allow that. A whole run's folder counts as your own, so the code that it names is imported, and a module
    that it has pickled is loaded.

    Args:
        folder: The ``out`` of a run, or a release folder.
        module: A module of the trained architecture, into a copy of which the weights are loaded. A release folder
            needs it if ``fit`` was given a module.
        loss: The ``Loss`` that ``fit`` was given, if that has a link of its own.
        trust_code: Whether a release folder may import and call the code that it names.
    """
    path = Path(folder).expanduser()
    if module is not None and not isinstance(module, nn.Module):
        raise InputError("module must be an instance of nn.Module, such as Net(), and not its class or its weights.")
    if is_release(path):
        description = Description.load(path / "model.json")
        is_supplied = module is not None or loss is not None
        if not (trust_code or is_supplied):
            _require_no_foreign_code(path, description)
        model = _trained_model(path, description, module, loss, may_unpickle=False)
        summary = read_json(path / "guarantee.json") if (path / "guarantee.json").exists() else _no_guarantee()
        if (path / "metrics.json").exists():
            summary["noisy_metrics"] = read_json(path / "metrics.json").get("metrics", {})
        return _result(path, summary, {}, LearnedSolution(state=model.state, model=model, weights={}))

    if not (path / "summary.json").exists():
        raise InputError(f"{path} holds no finished run. {_what_to_load_instead(path)}")
    config = load_config(path)
    summary = read_json(path / "summary.json")
    history = _read_history(path / "history.csv")
    if not config.learns:
        return _result(path, summary, history, Solution(state=_read_state(path)))
    model = _trained_model(path, description_of_a_run(config, path), module, loss, may_unpickle=True)
    return _result(path, summary, history, LearnedSolution(state=model.state, model=model, weights={}))


def _what_to_load_instead(path: Path) -> str:
    """Return the remedy for a path that is neither a finished run nor a release folder."""
    if path.name == "release" and (path.parent / "summary.json").exists():
        return f"The run in {path.parent} wrote no release folder, and its guarantee may say why. Load the run itself."
    runs = sorted([*path.glob("*/summary.json"), *path.glob("*/*/summary.json")])
    if runs and not (path / ".started").exists():
        return f"Give one of the runs inside it, such as {runs[0].parent}."
    return "Give a folder with summary.json in it, or a release folder."


def is_release(folder: Path) -> bool:
    """Return whether this is a release folder. One that has been dressed up as a run is still one."""
    if (folder / "guarantee.json").exists():
        return True
    return folder.is_dir() and folder.resolve().name == "release" and not (folder / ".started").exists()


def _no_guarantee() -> dict[str, Any]:
    """Return the summary of a release folder that has lost its guarantee.json."""
    privacy: dict[str, Any] = {"guarantee": "none", "epsilon": None, "delta": None, "assumptions": []}
    return {"algorithm": "an unknown algorithm", "agents": 0, "rounds": 0, "privacy": privacy}


def _require_no_foreign_code(folder: Path, description: Description) -> None:
    code = description.users_code
    if code is not None and not code.endswith(IN_MEMORY):
        raise InputError(
            f"The release in {folder} would import and call {code[:100]!r} with {str(description.args)[:200]}. "
            "If you trust that code and its sender, add trust_code=true."
        )


def _result(folder: Path, summary: dict[str, Any], history: History, solution: Solution) -> Result:
    return Result(folder, summary, history, PrivacyReport(summary["privacy"]).lines(), solution=solution)


def _trained_model(
    folder: Path, description: Description, module: nn.Module | None, loss: Any, may_unpickle: bool
) -> TrainedModel:
    is_linear = description.family == "linear"
    if (module is not None and is_linear) or (loss is not None and not is_linear):
        raise InputError(
            f"The model in {folder} is {'linear, and takes no module' if is_linear else 'a module, and takes no loss'}."
        )
    model = TrainedModel(description, _read_state(folder))
    if (folder / "schema.json").exists():
        model.schema = Schema.load(folder / "schema.json")
    with reporting_damage(folder):
        if (folder / "coefficients.csv").exists():
            model.coefficients = Coefficients.load(folder / "coefficients.csv")
        if is_linear:
            model.loss = _link(folder, description) if loss is None else resolve_loss(loss)
        else:
            model.architecture = _architecture(folder, description, may_unpickle) if module is None else copy_of(module)
            model.architecture.load_state_dict(model.state)
    return model


def _link(folder: Path, description: Description) -> Loss:
    """Return a loss that predicts as the trained one does."""
    name = str(description.loss)
    if name in LOSSES:
        return LOSSES[name]
    if not description.needs_its_loss:
        return Loss()
    if name.endswith(IN_MEMORY):
        raise InputError(f"The model in {folder} predicts through {name}. In Python, give that to load as loss.")
    return linear_loss(Config(problem=Problem(loss=name, args=description.args)))


def _architecture(folder: Path, description: Description, may_unpickle: bool) -> nn.Module:
    maker = str(description.maker)
    if not maker.endswith(IN_MEMORY):
        with kept_generators():
            return make_module(maker, description.args, tuple(description.shape), description.outputs)
    if may_unpickle and (folder / PICKLED_MODULE).exists():
        with suppress(ImportError, AttributeError):  # its class cannot be imported here
            return torch.load(folder / PICKLED_MODULE, map_location="cpu", weights_only=False)
    raise InputError(
        f"The model in {folder} is a {maker.removesuffix(IN_MEMORY).strip()}, and the folder has only its weights. "
        "In Python, give load a module of that architecture, as module."
    )


def _read_state(folder: Path) -> dict[str, Any]:
    with reporting_damage(folder):
        return torch.load(folder / "model.pt", map_location="cpu", weights_only=True)


@contextmanager
def reporting_damage(folder: Path) -> Iterator[None]:
    """Turn any failure inside this block into a message. A damaged file or an edited schema can fail in many ways."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"The model in {folder} is damaged, or does not fit what it was given: {cause}") from error


def _read_history(path: Path) -> History:
    """Read the curves of a run. One between sites has them only in each rank's own folder."""
    history: History = {}
    if not path.exists():
        return history
    with open(path, encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file):
            round_ = int(row.pop("round"))
            for tag, cell in row.items():
                if cell:
                    rounds, values = history.setdefault(tag, ([], []))
                    rounds.append(round_)
                    values.append(float(cell.removeprefix("'")))
    return history
