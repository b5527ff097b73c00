"""dptorch predict: the model of a finished run, or of a release folder, on a new file."""

from pathlib import Path
from typing import Any

import numpy as np

from dptorch.api.load import is_release, load, reporting_damage
from dptorch.api.predicting import encode_records, without_offsets
from dptorch.cli.hydra.compose import compose
from dptorch.cli.hydra.overrides import Request
from dptorch.config.keys import Config
from dptorch.config.stored import load_config
from dptorch.data.tables import Table, column_text
from dptorch.data.text import write_csv
from dptorch.errors import InputError
from dptorch.tasks.learning.models.solution import LearnedSolution
from dptorch.tasks.learning.models.trained import TrainedModel
from dptorch.tasks.world import World
from dptorch.training.reports.terminal import say

Columns = dict[str, list[Any]]


def predict_command(request: Request, world: World) -> int:
    config = compose(request)
    if not (config.run and config.data.path and config.out):
        raise InputError("predict needs all of run=DIR, data.path=FILE and out=FILE.csv.")
    folder = Path(config.run).expanduser()
    out = Path(config.out).expanduser()
    solution = load(folder, trust_code=config.trust_code).solution
    if not isinstance(solution, LearnedSolution):
        raise InputError(
            f"The run in {folder} solved {load_config(folder).problem.name}, which has no model to predict with."
        )
    if out.exists():
        raise InputError(f"{out} exists already. Choose another out, or remove it.")

    records = encode_records(solution.model, config.data.path, config.data, config.limits)
    if records.table is not None:
        say(*records.table.notes, *records.remarks)
    schema = solution.model.schema
    if schema is not None and schema.offset is not None and records.offsets is None:
        say(without_offsets(schema.offset))
    count = records.features.shape[0]
    with reporting_damage(folder):
        columns = _predictions(
            solution.model, solution.model.outputs(records.features, records.offsets).reshape(count, -1)
        )
    columns |= _identifiers(config, folder, records.table) or {"row": list(range(1, count + 1))}
    out.parent.mkdir(parents=True, exist_ok=True)
    write_csv(out, list(columns), zip(*columns.values(), strict=True))
    say(f"Wrote {count:,} predictions to {out}, in the order of the rows.")
    return 0


def _predictions(model: TrainedModel, outputs: np.ndarray) -> Columns:
    """Return the columns of the prediction, and of each class's probability.

    With one output, only the second class's.
    """
    if not model.labels:
        return _numbered_columns(model.numbers(outputs))
    codes = model.class_codes(outputs)
    if model.description.multilabel:
        return _numbered_columns(codes)
    classes = model.classes(outputs)
    columns: Columns = {"prediction": [classes[code] for code in codes]}
    probabilities = model.probabilities(outputs)
    if probabilities is not None:
        first = 1 if outputs.shape[1] == 1 else 0
        for code in range(first, len(classes)):
            columns[f"probability_{classes[code]}"] = probabilities[:, code].tolist()
    return columns


def _numbered_columns(predictions: np.ndarray) -> Columns:
    if predictions.shape[1] == 1:
        return {"prediction": predictions[:, 0].tolist()}
    return {f"prediction_{position}": column for position, column in enumerate(predictions.T.tolist())}


def _identifiers(config: Config, folder: Path, table: Table | None) -> Columns:
    """Return the column to carry along: the one that data.id names, or else the one that the run's own did."""
    if table is None:
        return {}
    name = config.data.id
    if name is None:
        name = None if is_release(folder) else load_config(folder).data.id
        if name is None or name not in table.names:
            return {}
    position = table.find(name, "data.id")
    heading = "given_prediction" if table.names[position] == "prediction" else table.names[position]
    return {heading: column_text(table, position)}
