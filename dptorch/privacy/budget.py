"""A budget holds all the privacy settings of a learning run as one value."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

from dptorch.errors import InputError, require_choice
from dptorch.privacy.accounting.events import Event, Gaussian

UNITS = ("record", "person", "agent")


@dataclass(frozen=True)
class Budget:
    """A budget says how much privacy a run may spend, what it protects, and against whom.

    Args:
        epsilon: The ε of the whole run.
        delta: The δ of the whole run.
        clip: The clipping norm of each per-sample gradient. If None, ``make_optimizer`` chooses it.
        noise_multiplier: The noise's standard deviation over the sensitivity, in place of ``epsilon``. The same number
            gives twice the noise of Opacus, unless ``adjacency`` is add_remove.
        noise: ``independent`` for local DP at each agent, or ``cancelling`` for noise that is correlated between them.
        adversary: Whom correlated noise must stop: a curious ``agent``, or only an ``eavesdropper``.
        ratio: The standard deviation of the noise that two agents share over that of an agent's own. If None, it is
            chosen from the graph.
        adjacency: Whether a record is hidden against another (``replace``) or against none (``add_remove``).
        coalition: How many curious agents may collude against correlated noise.
        unit: What is protected: a ``record``; all those of a ``person``, which is user-level DP; or all those of an
            ``agent``, which is client-level DP.
        row_norm: Each gradient is first multiplied by min(1, this/‖x‖), for the record's features x. It is chosen
            with the clipping norm.
        spent: Releases that were made on the same records before the training, and count towards ``epsilon``.
    """

    epsilon: float | None = None
    delta: float = 1e-5
    _: KW_ONLY
    clip: float | None = None
    noise_multiplier: float | None = None
    noise: str = "independent"
    adversary: str = "agent"
    ratio: float | None = None
    adjacency: str = "replace"
    coalition: int | None = None
    unit: str = "record"
    row_norm: float | None = None
    spent: tuple[Gaussian, ...] = ()

    def __post_init__(self) -> None:
        if (self.epsilon is None) == (self.noise_multiplier is None):
            raise InputError("Give either epsilon or noise_multiplier.")
        require_choice("noise", self.noise, ("independent", "cancelling"))
        require_choice("adversary", self.adversary, ("agent", "eavesdropper"))
        require_choice("unit", self.unit, UNITS)
        if self.adversary == "eavesdropper" and self.coalition:
            raise InputError("An eavesdropper holds no agent's keys, and a coalition does. Give one of them.")

    @property
    def curious(self) -> int:
        """Return how many colluding agents correlated noise must withstand."""
        if self.coalition is not None:
            return self.coalition
        return 1 if self.adversary == "agent" else 0

    def multiplier(self, releases: int, sample_rate: float = 1.0, beside: tuple[Gaussian, ...] = ()) -> float:
        """Return the noise multiplier for ``releases`` gradients, each on a Poisson sample of ``sample_rate``.

        The budget also pays for what is already ``spent``, and for the releases ``beside`` the gradients.
        """
        from dptorch.privacy.accounting.accountants import Releases, tight_epsilon
        from dptorch.privacy.accounting.calibration import calibrate, search

        if self.epsilon is None:
            return float(self.noise_multiplier or 0)
        others = Counter[Event](self.spent + beside)
        if not others:
            return calibrate(self.epsilon, self.delta, releases, sample_rate, self.adjacency)

        def epsilon_with_others(gradients: Releases, delta: float) -> float:
            return tight_epsilon(others + Counter(gradients), delta)

        return search(epsilon_with_others, self.epsilon, self.delta, releases, sample_rate, self.adjacency)

    def reserve(self, shares: Mapping[str, float], releases: int) -> dict[str, Gaussian]:
        """Return one release for each name in ``shares``, which takes that share of what is left of the budget.

        Gaussian releases compose by adding their 1/z², so the shares are of that sum. If the budget gives a noise
        multiplier and no ε, then ``releases`` gradients at that multiplier make up the remaining share.
        """
        if not shares:
            return {}
        if self.epsilon is None:
            gradients_share = 1 - sum(shares.values())
            whole = releases / self.multiplier(releases) ** 2 / gradients_share
        else:
            whole = self.multiplier(1) ** -2
        return {name: Gaussian(1 / math.sqrt(share * whole), 1.0, self.adjacency) for name, share in shares.items()}
