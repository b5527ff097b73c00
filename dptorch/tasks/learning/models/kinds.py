"""The kind of model that a run's settings name."""

from dptorch.config.keys import Config
from dptorch.data.dataset import Dataset
from dptorch.data.records import Records
from dptorch.tasks.learning.models.linear import LinearModel
from dptorch.tasks.learning.models.neural import NeuralModel

Model = LinearModel | NeuralModel


def make_model(config: Config, dataset: Dataset, records: Records, centres: bool = False) -> Model:
    """Return the model, with its objective on these records. ``centres`` is that of ``LinearModel``."""
    if config.problem.family == "linear":
        return LinearModel(config, dataset, records, centres)
    return NeuralModel(config, dataset, records)
