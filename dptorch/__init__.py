"""Private decentralized and federated optimization in PyTorch.

The names below are the public API. Each is imported on first use, so the command line starts quickly.
"""

from importlib import import_module
from typing import Any

_EXPORTS = {
    "errors": "InputError RunError BudgetExceeded PeerLost",
    "comm.network": "Network",
    "comm.distributed": "DistributedNetwork",
    "comm.topology": "Topology",
    "comm.hooks": "Messages Recorder TrafficMeter",
    "privacy.events": "Gaussian Pure",
    "privacy.accountants": "tight_epsilon moments_epsilon",
    "privacy.calibration": "calibrate round_multiplier",
    "problems.records": "Records",
    "problems.objective": "BlackBoxObjective",
    "problems.linear": "LinearObjective",
    "problems.module": "ModuleObjective",
    "problems.reference": "pooled_optimum",
    "problems.sets": "Ball Box ChargingSet Simplex",
    "problems.constraints": "FunctionConstraints QuadraticConstraints",
    "problems.constrained": "constrained_optimum slater_bound",
    "problems.sharing": "LoadFlattening SharedCost",
    "optim.base": "AgentOptimizer",
    "optim.private": "make_private",
    "optim.admm": "ADMM",
    "optim.dzoa": "DZOA",
    "optim.dp_admm": "DPADMM",
    "optim.dp_dzoa": "DPDZOA",
    "optim.dgd": "DGD",
    "optim.diging": "DIGing",
    "optim.aug_dgm": "AugDGM",
    "optim.extra": "EXTRA",
    "optim.push_pull": "PushPull",
    "optim.pdg_ds": "PDGDS",
    "optim.pdg_nds": "PDGNDS",
    "optim.fedavg": "FedAvg",
    "optim.curator": "Curator",
    "optim.cloud": "Cloud",
    "optim.cloud_estimate": "convergence_estimate",
    "optim.dp_pgd": "DPPGD suggest_rounds",
    "optim.ddp": "GossipState gossip_hook",
    "attacks.reconstruct": "ATTACKS Public",
    "attacks.observation": "observe",
    "attacks.audit": "audit",
    "experiment.run": "run",
}
_MODULE_OF = {name: module for module, names in _EXPORTS.items() for name in names.split()}

__all__ = sorted(_MODULE_OF)
__version__ = "0.1.0"


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'dptorch' has no attribute {name!r}")
    return getattr(import_module(f"dptorch.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
