"""``dptorch ledger`` makes a data set's lasting budget, or shows one."""

from dptorch.cli.hydra.compose import compose
from dptorch.cli.hydra.overrides import Request
from dptorch.config.keys import Config
from dptorch.errors import InputError
from dptorch.privacy.lasting_budget.budget_ledger import BudgetLedger
from dptorch.tasks.world import World
from dptorch.training.reports.terminal import say

_KEYS_TO_MAKE = ("out", "privacy.epsilon", "privacy.delta", "privacy.unit", "privacy.adjacency")
_USAGE = (
    "dptorch ledger out=FILE privacy.epsilon=EPSILON makes a ledger, and also takes privacy.delta, privacy.unit and "
    "privacy.adjacency. dptorch ledger privacy.ledger=FILE shows one, and cannot change it."
)


def ledger_command(request: Request, world: World) -> int:
    """Show the ledger that ``privacy.ledger`` names, or make one at ``out``."""
    config = compose(request)
    shows = config.privacy.ledger is not None and "out" not in request.keys
    usable_keys = ("privacy.ledger",) if shows else _KEYS_TO_MAKE
    idle = [key for key in request.keys if key not in usable_keys]
    if idle:
        raise InputError(f"Leave {idle[0]} out. {_USAGE}")
    ledger = BudgetLedger(str(config.privacy.ledger)) if shows else _make(config)
    say(*str(ledger).splitlines())
    return 0


def _make(config: Config) -> BudgetLedger:
    privacy = config.privacy
    if not config.out or privacy.epsilon is None:
        raise InputError(_USAGE)
    ledger = BudgetLedger.create(
        config.out, privacy.epsilon, privacy.delta, unit=privacy.unit, adjacency=privacy.adjacency
    )
    say(f"Wrote {config.out}. Give every run on this data set privacy.ledger={config.out}.")
    return ledger
