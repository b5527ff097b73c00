"""Events describe a mechanism's releases as plain data, which is all that an accountant needs."""

from dataclasses import dataclass

from dptorch.errors import InputError, require_choice, require_positive

ADJACENCIES = ("replace", "add_remove")

_SAMPLER_RESOLUTION = 2.0**-52  # the Poisson sampler compares its rate with a uniform number of 53 bits


@dataclass(frozen=True)
class Gaussian:
    """This event is one release of the Gaussian mechanism, on all records or on a Poisson sample of them.

    The sensitivity of a sum of gradients clipped to C is 2C when a record is replaced, and C when one is added or
    removed.

    Args:
        noise_multiplier: The noise's standard deviation over the sensitivity.
        sample_rate: The probability that each record takes part.
        adjacency: ``replace`` or ``add_remove``.
    """

    noise_multiplier: float
    sample_rate: float = 1.0
    adjacency: str = "replace"

    def __post_init__(self) -> None:
        require_positive(noise_multiplier=self.noise_multiplier)
        require_choice("adjacency", self.adjacency, ADJACENCIES)
        if not 0 < self.sample_rate <= 1:
            raise InputError(f"sample_rate must lie in (0, 1], not {self.sample_rate}.")

    @property
    def drawn_rate(self) -> float:
        """Return the largest rate at which records can really be sampled, given the sampler's resolution."""
        return min(self.sample_rate + _SAMPLER_RESOLUTION, 1.0)


@dataclass(frozen=True)
class Pure:
    """This event is one ε-differentially private release, with δ = 0.

    Args:
        epsilon: Its ε.
    """

    epsilon: float

    def __post_init__(self) -> None:
        require_positive(epsilon=self.epsilon)


Event = Gaussian | Pure
