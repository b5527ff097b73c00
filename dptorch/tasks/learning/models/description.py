"""What it takes to rebuild a trained model from its weights."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from dptorch.config.keys import Config
from dptorch.data.vision import VISION
from dptorch.errors import InputError
from dptorch.tasks.learning.models.outputs import takes_probabilities
from dptorch.training.run_folder import write_json

FORMAT = 1
_OUR_MODULES = ("dptorch.problems.models.mlp", "dptorch.problems.models.cnn")


@dataclass(frozen=True)
class Description:
    """``maker`` is the dotted path that makes a module, from ``args``, a record's ``shape`` and the ``outputs``.
    ``images`` names the image data set whose scaling the pixels take, unless they have a ``transform``."""

    family: str
    loss: str | None
    maker: str | None = None
    args: dict[str, Any] = field(default_factory=dict)
    shape: list[int] = field(default_factory=list)
    outputs: int = 1
    images: str | None = None
    transform: str | None = None
    probabilities: bool = False

    @classmethod
    def of_run(cls, config: Config, folder: Path) -> "Description":
        problem, images = config.problem, config.data.name if config.data.name in VISION else None
        if problem.family != "module":
            return cls(problem.family, problem.loss, images=images, transform=config.data.transform)
        sizes = _read(folder / "model.json")
        module = problem._target_, problem.args, sizes["shape"], sizes["outputs"]
        is_stated = sizes.get("probabilities", bool(takes_probabilities(problem)))
        return cls("module", problem.loss, *module, images, config.data.transform, is_stated)

    @classmethod
    def load(cls, path: Path) -> "Description":
        fields = _read(path)
        if (version := fields.pop("format", None)) != FORMAT:
            raise InputError(f"{path} has format {version}, and this version of dptorch reads {FORMAT}.")
        try:
            return cls(**fields)
        except TypeError as error:
            raise InputError(f"{path} does not describe a model: {error}.") from error

    def save(self, path: Path) -> None:
        write_json(path, {"format": FORMAT, **asdict(self)})

    @property
    def names_other_code(self) -> bool:
        return self.family != "linear" and self.maker not in _OUR_MODULES


def _read(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"Cannot read {path}: {error}. Copy the whole folder again.") from error
