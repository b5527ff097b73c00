"""The folders of finished runs that earlier versions wrote."""

from pathlib import Path

from dptorch._utils.json_files import read_json
from dptorch.config.keys import Config
from dptorch.config.losses import takes_probabilities
from dptorch.tasks.learning.models.description import Description


def description_of_a_run(config: Config, folder: Path) -> Description:
    """Return the description of the model in a run's folder.

    Up to dptorch 2d074af, a linear run had no model.json, and a module's held only its sizes, with no format.
    """
    path = folder / "model.json"
    if config.problem.family == "linear" and not path.exists():
        return Description.of_settings(config)
    fields = read_json(path)
    if "format" in fields:
        return Description.load(path)
    probabilities = fields.get("probabilities", bool(takes_probabilities(config)))
    return Description.of_settings(
        config, shape=fields["shape"], outputs=fields["outputs"], probabilities=probabilities
    )
