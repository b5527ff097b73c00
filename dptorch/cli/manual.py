"""This module writes the help text, the reference of keys and the tables of algorithms."""

from dptorch._utils.key import Key
from dptorch.cli.hydra.overrides import Request
from dptorch.config.groups import GROUPS
from dptorch.config.keys import KEYS

USAGE = """\
dptorch: private decentralized and federated optimization

  dptorch run      KEY=VALUE ...                    train; --multirun sweeps over KEY=a,b
  dptorch compare  algorithms=[a,b] KEY=VALUE ...   the same data, graph and budget for each
  dptorch leak     algorithms=[a,b] KEY=VALUE ...   recover records from the messages
  dptorch audit    KEY=VALUE ...                    test a stated epsilon; status 1 if refuted
  dptorch budget   KEY=VALUE ...                    noise for a budget, or budget for a noise level
  dptorch ledger   out=FILE privacy.epsilon=3       a data set's lasting budget; privacy.ledger=FILE shows it
  dptorch predict  run=DIR data.path=FILE out=FILE.csv
  dptorch schema   data.path=FILE out=schema.json   from public rows, or from a header alone
  dptorch certificate site=K out=DIR                a site's key and certificate, for tls=DIR
  dptorch keys                                      list every choice and key

Common keys: algorithm, problem, data, topology, experiment, agents, rounds, trials, seed, out, resume,
data.path, data.target, privacy.epsilon, privacy.delta, faults.loss, compression, tls.
Hydra's flags work too: --cfg job, --info, --config-dir DIR and --config-name NAME.

  dptorch compare experiment=demo
  dptorch run algorithm=dp_dzoa problem=logistic data=breast_cancer privacy.epsilon=2
  torchrun --standalone --nproc-per-node 2 -m dptorch run algorithm=extra data=diabetes"""


def key_reference() -> str:
    """Return the Markdown page that lists every group and key, which is also docs/keys.md."""
    from dptorch.optim.base.keys import keys_of
    from dptorch.optim.base.optimizer import AgentOptimizer
    from dptorch.optim.registry import shipped_algorithms

    group_rows = [[f"`{group}`", ", ".join(Request().options(group))] for group in GROUPS]

    algorithm_rows = []
    algorithm_keys: dict[str, Key] = {}
    for algorithm, optimizer_class in (shipped_algorithms() | {"custom": AgentOptimizer}).items():
        keys = keys_of(optimizer_class)
        defaults = [_name_with_default(name, key) for name, key in keys.items()]
        algorithm_rows.append([f"`{algorithm}`", ", ".join(defaults)])
        algorithm_keys.update(keys)
    algorithm_key_rows = [[f"`algorithm.{name}`", _meaning(key)] for name, key in sorted(algorithm_keys.items())]

    top_level_first = sorted(KEYS, key=lambda name: "." in name)
    key_rows = [[f"`{name}`", _as_typed(KEYS[name].default), _meaning(KEYS[name])] for name in top_level_first]

    parts = [
        "# Keys",
        "`dptorch keys` prints this page. A problem or a preset may change the defaults.",
        _markdown_table(["Group", "Choices"], group_rows),
        _markdown_table(["Algorithm", "Its `algorithm.` keys, with their defaults"], algorithm_rows),
        _markdown_table(["Algorithm's key", "Meaning"], algorithm_key_rows),
        _markdown_table(["Key", "Default", "Meaning"], key_rows),
    ]
    return "\n\n".join(parts)


def algorithm_table() -> str:
    """Return the Markdown table of the algorithms' traits, for docs/algorithms.md."""
    from dptorch.optim.registry import shipped_algorithms

    header = ["`algorithm`", "Class", "Links", "Needs", "Messages", "With a budget", "ℓ1 term", "The optimum"]
    rows = []
    for name, optimizer_class in shipped_algorithms().items():
        traits = optimizer_class.traits
        rows.append(
            [
                f"`{name}`",
                f"`{optimizer_class.__name__}`",
                traits.links,
                traits.needs,
                traits.messages,
                traits.budget,
                traits.l1 or "",
                "at it" if traits.exact else "near it",
            ]
        )
    return _markdown_table(header, rows)


def survival_table() -> str:
    """Return the Markdown table of the network conditions that each algorithm tolerates, for docs/networks.md."""
    from dptorch.optim.base.fault_tolerance import CONDITIONS
    from dptorch.optim.registry import shipped_algorithms

    tolerated = {}
    for name, optimizer_class in shipped_algorithms().items():
        if optimizer_class.traits.survives:
            tolerated[f"`{name}`"] = optimizer_class.traits.survives
    rows = []
    for condition, (description, _) in CONDITIONS.items():
        marks = ["yes" if condition in conditions else "" for conditions in tolerated.values()]
        rows.append([description.capitalize(), *marks])
    return _markdown_table(["Condition", *tolerated], rows)


def _markdown_table(header: list[str], rows: list[list[str]]) -> str:
    separator = "|---" * len(header) + "|"
    return "\n".join([_markdown_row(header), separator, *map(_markdown_row, rows)])


def _markdown_row(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"


def _name_with_default(name: str, key: Key) -> str:
    if key.default is None:
        return name
    return f"{name}={_as_typed(key.default)}"


def _meaning(key: Key) -> str:
    """Return a key's help text, followed by its choices if it has any."""
    if not key.choices:
        return key.help
    choices = ", ".join(map(str, key.choices))
    return f"{key.help} ({choices})"


def _as_typed(value: object) -> str:
    """Return a value as one would type it on the command line."""
    return "null" if value is None else str(value).lower()
