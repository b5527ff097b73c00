"""This module writes TensorBoard logs."""

import html
import math
import re
from collections.abc import Mapping
from pathlib import Path

from dptorch._utils.files import naming
from dptorch.config.keys import Config, flat

_TEXT_HPARAMS = [
    "algorithm.name",
    "problem.name",
    "data.name",
    "topology.name",
    "privacy.noise",
    "algorithm.variant",
]
_NUMERIC_HPARAMS = [
    "trials",
    "privacy.epsilon",
    "privacy.round_epsilon",
    "privacy.delta",
    "privacy.clip",
    "algorithm.lr",
    "algorithm.rho",
]
_LAYOUT = {
    "Error": ["metrics/normalized_error", "metrics/objective", "metrics/consensus_error", "metrics/test_accuracy"],
    "Error, in powers of ten": ["log10/normalized_error", "log10/consensus_error"],
    "Test": ["metrics/test_auc", "metrics/test_log_loss", "metrics/test_r2"],
    "Privacy": ["privacy/epsilon", "privacy/epsilon_moments", "privacy/claimed_epsilon"],
    "Traffic": ["traffic/bytes", "traffic/messages"],
}
_EVENT_FILE = "events.out.tfevents"
_MARKDOWN_CHARACTER = re.compile(r"([\\`*_{}\[\]()!|])")
_UNSET_NUMBER = -1  # TensorBoard has no missing value, and no real setting is negative
_QUEUED_EVENTS = 1000  # enough that training does not wait for the disk
_FLUSH_SECONDS = 5  # so that a run can be watched as it goes


def is_charted(tag: str) -> bool:
    """Return whether a curve goes to TensorBoard. The edges of a band do not, since it draws no bands."""
    return not tag.startswith("spread/")


class Board:
    """A board writes the TensorBoard events of one folder, and is used as a context manager.

    It replaces any events in ``folder``, so that a resumed run can write its history with no gap or repeat.
    """

    def __init__(self, folder: Path) -> None:
        from torch.utils.tensorboard import SummaryWriter

        for old_file in folder.glob(f"{_EVENT_FILE}.*"):
            old_file.unlink()
        self.folder = folder
        self.writer = SummaryWriter(str(folder), max_queue=_QUEUED_EVENTS, flush_secs=_FLUSH_SECONDS)

    def layout(self) -> None:
        """Add a custom chart for each metric, with every run on it, and one with the proven beside the claimed ε."""
        charts = {}
        for group, tags in _LAYOUT.items():
            charts[group] = {tag.split("/")[1]: _chart(tag) for tag in tags}
        charts["Privacy"]["proven and claimed"] = _chart("privacy/(claimed_)?epsilon")
        self.writer.add_custom_scalars(charts)

    def scalars(self, round_: int, values: dict[str, float]) -> None:
        """Log one round's values, by tag, and also the base-10 logarithm of each error."""
        for tag, value in values.items():
            if is_charted(tag):
                self.writer.add_scalar(tag, value, round_)
            is_error = tag.startswith("metrics/") and tag.endswith(("_error", "suboptimality"))
            if is_error and 0 < value < math.inf:
                self.writer.add_scalar(tag.replace("metrics/", "log10/"), math.log10(value), round_)

    def text(self, tag: str, lines: list[str]) -> None:
        """Log lines as paragraphs of plain text."""
        self.writer.add_text(tag, "\n\n".join(_escaped(line) for line in lines))

    def hparams(
        self, config: Config, chosen: Mapping[str, float], facts: Mapping[str, object], tags: list[str]
    ) -> None:
        """Log a run's row of the HParams table. Every run has the same keys, or TensorBoard would lose columns.

        Args:
            config: The run's settings.
            chosen: The values that autotuning chose for the algorithm's keys.
            facts: More columns, by name.
            tags: The logged curves whose last values the table shows.
        """
        from torch.utils.tensorboard.summary import hparams

        settings = flat(config) | {f"algorithm.{name}": value for name, value in chosen.items()}
        columns = {name.removesuffix(".name"): settings.get(name) or "" for name in _TEXT_HPARAMS}
        columns |= {name: settings.get(name) or _UNSET_NUMBER for name in _NUMERIC_HPARAMS}
        # The writer's own add_hparams would log the last point of each curve a second time.
        for summary in hparams({**columns, **facts}, dict.fromkeys(tags, 0.0)):
            self.writer._get_file_writer().add_summary(summary)

    def __enter__(self) -> "Board":
        return self

    def __exit__(self, *error: object) -> None:
        with naming(self.folder / _EVENT_FILE):
            self.writer.close()


def _chart(tag_pattern: str) -> list[object]:
    """Return TensorBoard's description of a chart with every curve whose tag matches a regular expression."""
    return ["Multiline", [f"{tag_pattern}$"]]


def _escaped(line: str) -> str:
    """Return a line with its HTML and Markdown escaped, since TensorBoard would render them."""
    return _MARKDOWN_CHARACTER.sub(r"\\\1", html.escape(line, quote=False))
