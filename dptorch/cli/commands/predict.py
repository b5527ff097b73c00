"""dptorch predict: the model of a finished run, or of a release, on a new file."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.special import expit, softmax

from dptorch._utils.arrays import Matrix
from dptorch.cli.hydra.compose import compose
from dptorch.cli.hydra.overrides import Request
from dptorch.config.keys import Config
from dptorch.config.stored import load_config
from dptorch.data.schema import Schema
from dptorch.data.tables.cells.categories import spellings
from dptorch.data.tables.table import Table
from dptorch.data.tables.tabular import encode, read_source
from dptorch.data.text import write_csv
from dptorch.data.vision import VISION, read_idx, scaled_pixels
from dptorch.errors import InputError
from dptorch.problems.neural.edge_features import edge_features
from dptorch.tasks.learning.models.description import Description
from dptorch.tasks.learning.models.linear import linear_outputs
from dptorch.tasks.learning.models.neural import make_module, module_outputs
from dptorch.tasks.learning.models.outputs import as_logits, decide
from dptorch.tasks.reading import read_options
from dptorch.tasks.world import World
from dptorch.training.reports.terminal import say

Columns = dict[str, list[Any]]


def predict_command(request: Request, world: World) -> int:
    config = compose(request)
    if not (config.run and config.data.path and config.out):
        raise InputError("predict needs all of run=DIR, data.path=FILE and out=FILE.csv.")
    folder, out = Path(config.run).expanduser(), Path(config.out).expanduser()
    model = _of_release(folder, config.trust_code) if _is_release(folder) else _of_run(folder)
    if out.exists():
        raise InputError(f"{out} exists already. Choose another out, or remove it.")
    features, labels, carried = _features(config, model, folder)
    outputs = _outputs(model, folder, features).reshape(features.shape[0], -1)
    if model.probabilities and labels:
        outputs = as_logits(outputs, is_binary=outputs.shape[1] == 1)
    columns = _columns(outputs, labels, model.loss)
    columns |= carried or {"row": list(range(1, features.shape[0] + 1))}
    out.parent.mkdir(parents=True, exist_ok=True)
    write_csv(out, list(columns), zip(*columns.values(), strict=True))
    say(f"Wrote {features.shape[0]:,} predictions to {out}, in the order of the rows.")
    return 0


def _is_release(folder: Path) -> bool:
    """A release that has been dressed up as a run is still one."""
    if (folder / "guarantee.json").exists():
        return True
    return folder.resolve().name == "release" and not (folder / ".started").exists() and folder.is_dir()


def _of_release(folder: Path, trust_code: bool) -> Description:
    model = Description.load(folder / "model.json")
    if model.names_other_code and not trust_code:
        raise InputError(
            f"The release in {folder} would import and call {str(model.maker)[:100]!r} with {str(model.args)[:200]}. "
            "If you trust that code and its sender, add trust_code=true."
        )
    return model


def _of_run(folder: Path) -> Description:
    if not (folder / "summary.json").exists():
        raise InputError(
            f"{folder} holds no finished run. Set run to a folder with summary.json in it, or to a release."
        )
    trained = load_config(folder)
    if trained.problem.family not in ("linear", "module"):
        raise InputError(f"The run in {folder} solved {trained.problem.name}, which has no model to predict with.")
    return Description.of_run(trained, folder)


def _features(config: Config, model: Description, folder: Path) -> tuple[Matrix, list[str], Columns]:
    """With the labels, and any column to carry along."""
    path, limits = str(config.data.path), config.limits
    if str(model.images) in VISION:
        images = read_idx(path, limits)
        if images.ndim not in (3, 4):
            raise InputError(f"{path} holds no images. Give an IDX file of images.")
        images = images[:, None] if images.ndim == 3 else images
        pixels = edge_features(images) if model.transform else scaled_pixels(str(model.images), images)
        return pixels, list("0123456789"), {}
    if not (folder / "schema.json").exists():
        raise InputError(f"The model in {folder} was not trained on a table. Load its model.pt into your module.")
    schema = Schema.load(folder / "schema.json")
    schema.layout = schema.layout or [*(column.name for column in schema.columns), schema.target.name]
    table = read_source(path, replace(read_options(config.data, *schema.layout, schema=schema), every_row=True), limits)
    features = encode(table, schema, limits, table.notes)
    say(*table.notes)
    return features, schema.target.labels, _carried(table, config.data.id or _id_of_the_run(folder, table))


def _id_of_the_run(folder: Path, table: Table) -> str | None:
    name = None if _is_release(folder) else load_config(folder).data.id
    return name if name in table.names else None


def _carried(table: Table, name: str | None) -> Columns:
    if name is None:
        return {}
    cells, positions = spellings(table, position := table.find(name, "data.id"))
    heading = "given_prediction" if table.names[position] == "prediction" else table.names[position]
    return {heading: np.array([*cells, ""], dtype=object)[positions].tolist()}


def _outputs(model: Description, folder: Path, features: Matrix) -> np.ndarray:
    try:
        state = torch.load(folder / "model.pt", map_location="cpu", weights_only=True)
        if model.family == "linear":
            return linear_outputs(state, features)
        module = make_module(model.maker, model.args, tuple(model.shape), model.outputs)
        module.load_state_dict(state)
        return module_outputs(module, features).numpy()
    except InputError:
        raise
    except Exception as error:  # a damaged file or an edited schema can fail in many ways
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"The model in {folder} is damaged, or does not fit these features: {cause}") from error


def _columns(outputs: np.ndarray, labels: list[str], loss: str | None) -> Columns:
    if not labels and outputs.shape[1] == 1:
        return {"prediction": outputs[:, 0].tolist()}
    if not labels:
        return {f"prediction_{position}": column for position, column in enumerate(outputs.T.tolist())}
    columns: Columns = {}
    if labels == list(map(str, range(len(labels)))):  # a module may have more outputs than were seen
        labels = list(map(str, range(max(len(labels), outputs.shape[1]))))
    columns["prediction"] = [labels[min(code, len(labels) - 1)] for code in decide(outputs)]
    if outputs.shape[1] > 1:
        columns.update(
            {f"probability_{a}": p for a, p in zip(labels, softmax(outputs, axis=1).T.tolist(), strict=False)}
        )
    elif loss != "hinge":
        columns[f"probability_{labels[1]}"] = expit(outputs[:, 0]).tolist()
    return columns
