"""Which kind a config names."""

from dptorch.config.keys import Config
from dptorch.data.dataset import Dataset
from dptorch.data.records import Records
from dptorch.tasks.learning.models.linear import LinearModel
from dptorch.tasks.learning.models.neural import NeuralModel

Model = LinearModel | NeuralModel


def make_model(config: Config, dataset: Dataset, records: Records) -> Model:
    return (LinearModel if config.problem.family == "linear" else NeuralModel)(config, dataset, records)
