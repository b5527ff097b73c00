"""What a run's settings ask of its optimizer, and the seed of its noise."""

import hashlib

from dptorch.autotune.factory import OptimizerSpec
from dptorch.comm.network import Network
from dptorch.config.algorithms import algorithm_class, constructor_arguments
from dptorch.config.keys import Config, steering_settings
from dptorch.config.stored import plain
from dptorch.optim.base.keys import inherited_defaults
from dptorch.privacy.correlated_noise.cancelling import CancellingNoise
from dptorch.privacy.noise import IndependentNoise, Noise
from dptorch.tasks.resumed_run import NEW_RUN, ResumedRun

_UNHASHED_VALUES = {"rounds": 200, "privacy.clip": 1.0}
"""Values that count as defaults in the seed of the noise, although those of the keys are null."""


def optimizer_spec(config: Config, rounds: int, resumed: ResumedRun = NEW_RUN) -> OptimizerSpec:
    """Return the algorithm's keys and arguments, in the form that ``autotune`` takes."""
    algorithm = config.algorithm
    return OptimizerSpec(
        rounds,
        algorithm.settings,
        constructor_arguments(config),
        resumed.settings,
        seed=config.seed,
        public_seed=config.public_seed,
        is_adaptive=resumed.rules.has_adaptive_defaults,
    )


def noise_for_exact_sums(config: Config, network: Network, purpose: str, seed: int | None) -> Noise:
    """Return noise of the run's kind for releases that are summed exactly. Its keys are not those of the training."""
    privacy = config.privacy
    if seed is not None:
        seed = int(hashlib.sha256(f"{purpose} {seed}".encode()).hexdigest(), 16)
    if privacy.noise == "independent":
        return IndependentNoise(network, seed)
    return CancellingNoise(network, privacy.adversary, None, None, seed, privacy.coalition)


def noise_seed(config: Config, network: Network) -> int | None:
    """Return the seed of the noise, which is a hash of ``seed`` and of the other settings.

    Runs that share a seed but not their settings must get unrelated noise, or subtraction would remove it. Keys at
    their defaults are left out of the hash, so that adding a key to dptorch changes no seeded result.
    """
    if config.objects.noise_seed is not None:
        return config.objects.noise_seed
    if config.seed is None:
        return None
    defaults = steering_settings(Config()) | _UNHASHED_VALUES
    defaults |= {f"algorithm.{name}": value for name, value in inherited_defaults(algorithm_class(config)).items()}
    if not config.learns:  # a constrained problem clips nothing
        defaults["privacy.clip"] = config.privacy.clip
    settings = plain(steering_settings(config))
    changed = {name: value for name, value in settings.items() if name != "device" and value != defaults.get(name)}
    identity = repr([sorted(changed.items()), network.agents, network.graph_digest])
    return int(hashlib.sha256(identity.encode()).hexdigest(), 16)
