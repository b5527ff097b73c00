"""What a config asks of its optimizer."""

import hashlib
from types import MappingProxyType

from dptorch.autotune.factory import OptimizerSpec
from dptorch.comm.network import Network
from dptorch.config.keys import Config, steering_settings
from dptorch.optim.base.defaults import Settings

NO_SETTINGS: Settings = MappingProxyType({})


def optimizer_spec(config: Config, rounds: int, earlier: Settings = NO_SETTINGS) -> OptimizerSpec:
    algorithm = config.algorithm
    return OptimizerSpec(
        rounds, algorithm.settings, algorithm.args, earlier, seed=config.seed, public_seed=config.public_seed
    )


def noise_seed(config: Config, network: Network) -> int | None:
    """Runs that share a seed but not their settings get unrelated noise, or subtraction would remove it."""
    if config.seed is None:
        return None
    defaults = steering_settings(Config()) | {
        "rounds": 200,
        "privacy.clip": 1.0,
    }  # left out, so that a new key changes no seeded result
    if config.problem.family in ("cloud", "charging"):  # they clip nothing
        defaults["privacy.clip"] = config.privacy.clip
    settings = {n: v for n, v in steering_settings(config).items() if n != "device" and v != defaults.get(n)}
    identity = repr([sorted(settings.items()), network.agents, network.graph_digest])
    return int(hashlib.sha256(identity.encode()).hexdigest(), 16)
