"""The choices that a private run must keep when a later version of dptorch resumes it.

A resumed run replays its noise for the rounds that it repeats. The same noise on two different values cancels by
subtraction, so the run must also compute those values exactly as it did before. Wherever a version has changed such a
computation, the code asks ``mechanism.rules`` what to do.
"""

from typing import Any

import torch

from dptorch.comm.network import Network
from dptorch.privacy.per_sample_clipping import WIDE_GRADIENT, Clipping

_SLAB_WIDTH = 1 << 13  # coordinates whose noise is drawn at a time, few enough to stay in the processor's cache


class ReplayRules:
    """How a private run that begins with this version computes its messages.

    Every ``GaussianMechanism`` has one as ``rules``. Loading a state replaces it by the rules of the version that
    began the run, which ``dptorch._compat.mechanism`` supplies as a subclass. So ask ``mechanism.rules`` at the point
    of use, and do not keep the answer. A run without a mechanism always behaves as this class does.

    Attributes:
        edition: The number under which a state stores these rules. Code asks the other members, and never tests it.
        allows_axis_differences: Whether a linear model may compute its finite differences along all axes in closed
            form. Otherwise it evaluates the loss at every shifted point, which rounds differently.
        weighs_clients_by_records: Whether a federated coordinator weighs each client by its number of records.
            Otherwise all clients weigh the same.
        guards_modules: Whether a module is checked before its first release, runs on exact kernels, and has those
            buffers updated that read no record.
        sums_local_directions: Whether a federated client adds up the directions of its steps. Otherwise they are
            recovered from how far it has moved, which rounds differently.
        clipping: The arithmetic by which gradients are clipped and summed.
        assumptions: What the run's guarantee assumes because it keeps these rules, as sentences. They are known once
            the optimizer has loaded its state.
    """

    edition = 3
    allows_axis_differences = True
    weighs_clients_by_records = True
    guards_modules = True
    sums_local_directions = True
    clipping = Clipping()
    assumptions: tuple[str, ...] = ()

    def noise_slab_width(self, size: int) -> int | None:
        """Return for how many of a gradient's ``size`` coordinates noise is drawn at a time, or None for all."""
        return _SLAB_WIDTH if size > WIDE_GRADIENT else None

    def substitute_gradients(self, objective: Any) -> Any:
        """Return what computes a ``ModuleObjective``'s per-sample gradients in its place, or None if it does so itself.

        A substitute has the objective's ``record_losses`` and ``record_gradients``, and a ``chunk`` of its own.
        """
        return None

    def per_sample_passes(self, passes: Any) -> Any:
        """Return the ``PerSamplePasses`` that a ``ModuleObjective`` runs, given its own."""
        return passes

    def note_module(self, dtype: torch.dtype) -> None:
        """Learn that the objective is a module with weights of this ``dtype``, which may add to ``assumptions``."""

    def prepare_records(self, records: Any) -> None:
        """Deal a data set's ``records`` out as when the run began. An objective calls this as a state is loaded."""

    def prepare_network(self, network: Network) -> None:
        """Make ``network`` treat messages as it did when the run began. An optimizer calls this as it loads a state."""
