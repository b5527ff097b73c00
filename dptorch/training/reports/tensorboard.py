"""TensorBoard logs."""

import html
import math
import re
from collections.abc import Mapping
from pathlib import Path

from dptorch._utils.files import naming
from dptorch.config.keys import Config, flat

_HPARAMS = ["algorithm.name", "problem.name", "data.name", "topology.name", "privacy.noise", "algorithm.variant"]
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


def is_charted(tag: str) -> bool:
    """TensorBoard draws no bands."""
    return not tag.startswith("spread/")


class Board:
    """Replaces any events in ``folder``, so that a resumed run can write its history with no gap or repeat."""

    def __init__(self, folder: Path) -> None:
        from torch.utils.tensorboard import SummaryWriter

        for old in folder.glob("events.out.tfevents.*"):
            old.unlink()
        self.folder = folder
        self.writer = SummaryWriter(str(folder), max_queue=1000, flush_secs=5)

    def layout(self) -> None:
        """One chart for each figure, with every run on it, and one with proven beside claimed ε."""
        charts = {
            group: {tag.split("/")[1]: ["Multiline", [f"{tag}$"]] for tag in tags} for group, tags in _LAYOUT.items()
        }
        charts["Privacy"]["proven and claimed"] = ["Multiline", ["privacy/(claimed_)?epsilon$"]]
        self.writer.add_custom_scalars(charts)

    def scalars(self, round_: int, values: dict[str, float]) -> None:
        for tag, value in values.items():
            if is_charted(tag):
                self.writer.add_scalar(tag, value, round_)
            if tag.startswith("metrics/") and tag.endswith(("_error", "suboptimality")) and 0 < value < math.inf:
                self.writer.add_scalar(tag.replace("metrics/", "log10/"), math.log10(value), round_)

    def text(self, tag: str, lines: list[str]) -> None:
        """As plain paragraphs: TensorBoard would render Markdown and HTML."""
        escaped = (re.sub(r"([\\`*_{}\[\]()!|])", r"\\\1", html.escape(line, quote=False)) for line in lines)
        self.writer.add_text(tag, "\n\n".join(escaped))

    def hparams(
        self, config: Config, chosen: Mapping[str, float], facts: Mapping[str, object], tags: list[str]
    ) -> None:
        """Every run has the same keys, or TensorBoard would lose columns. An unset number is −1."""
        from torch.utils.tensorboard.summary import hparams

        settings = flat(config) | {f"algorithm.{name}": value for name, value in chosen.items()}
        values = {name.removesuffix(".name"): settings.get(name) or "" for name in _HPARAMS}
        values |= {name: settings.get(name) or -1 for name in _NUMERIC_HPARAMS}
        for summary in hparams({**values, **facts}, dict.fromkeys(tags, 0.0)):  # add_hparams repeats each last point
            self.writer._get_file_writer().add_summary(summary)

    def __enter__(self) -> "Board":
        return self

    def __exit__(self, *error: object) -> None:
        with naming(self.folder / "events.out.tfevents"):
            self.writer.close()
