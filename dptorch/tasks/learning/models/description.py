"""model.json: what it takes to rebuild a trained model from its weights."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from dptorch._utils.json_files import read_json, write_json
from dptorch.config.keys import Config
from dptorch.config.stored import plain
from dptorch.data.vision import VISION
from dptorch.errors import InputError

FORMAT = 1
OUR_MODULES = ("dptorch.problems.models.mlp", "dptorch.problems.models.cnn")
_WRITTEN_ONLY_IF_SET = ("labels", "multilabel", "needs_its_loss")


@dataclass(frozen=True)
class Description:
    """A trained model's architecture, and the meaning of its inputs and outputs.

    Attributes:
        family: ``linear`` or ``module``.
        loss: The name or the dotted path of its loss.
        maker: The dotted path of the function or class that makes a module.
        args: The arguments of that maker, or of a user's ``Loss``.
        shape: The shape of one record, which a module's maker may ask for.
        outputs: The number of outputs, which a module's maker may ask for.
        images: The image data set whose scaling the pixels take.
        transform: The fixed features that stand in for the pixels.
        probabilities: Whether a module's outputs are probabilities, and not logits.
        labels: The classes, if no schema names them.
        multilabel: Whether each of a module's outputs answers a yes-or-no question of its own.
        needs_its_loss: Whether a user's ``Loss`` has a link of its own, without which the model cannot predict.
    """

    family: str
    loss: str | None
    maker: str | None = None
    args: dict[str, Any] = field(default_factory=dict)
    shape: list[int] = field(default_factory=list)
    outputs: int = 1
    images: str | None = None
    transform: str | None = None
    probabilities: bool = False
    labels: list[str] = field(default_factory=list)
    multilabel: bool = False
    needs_its_loss: bool = False

    @classmethod
    def of_settings(cls, config: Config, **more: Any) -> "Description":
        """Return the part that a run's settings give, together with ``more`` fields."""
        problem = config.problem
        return cls(
            problem.family,
            problem.loss,
            maker=problem._target_ if problem.family == "module" else None,
            args=plain(problem.args),
            images=config.data.name if config.data.name in VISION else None,
            transform=config.data.transform,
            **more,
        )

    @classmethod
    def load(cls, path: Path) -> "Description":
        fields = read_json(path)
        version = fields.pop("format", None)
        if version != FORMAT:
            raise InputError(f"{path} has format {version}, and this version of dptorch reads {FORMAT}.")
        try:
            return cls(**fields)
        except TypeError as error:
            raise InputError(f"{path} does not describe a model: {error}.") from error

    def save(self, path: Path) -> None:
        fields = {name: value for name, value in asdict(self).items() if value or name not in _WRITTEN_ONLY_IF_SET}
        write_json(path, {"format": FORMAT, **fields})

    @property
    def users_code(self) -> str | None:
        """The dotted path of any code outside dptorch that predicting would import and call."""
        if self.family == "linear":
            return self.loss if self.needs_its_loss else None
        return None if self.maker in OUR_MODULES else str(self.maker)
