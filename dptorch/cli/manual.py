"""The help text, the reference of keys and the table of algorithms."""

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
    """Markdown, as in docs/keys.md."""
    from dptorch.optim.base.keys import keys_of
    from dptorch.optim.base.optimizer import AgentOptimizer
    from dptorch.optim.registry import shipped_algorithms

    by_algorithm = {name: keys_of(kind) for name, kind in (shipped_algorithms() | {"custom": AgentOptimizer}).items()}
    own = {f"algorithm.{name}": key for keys in by_algorithm.values() for name, key in keys.items()}
    groups = [[f"`{group}`", ", ".join(Request().options(group))] for group in GROUPS]
    algorithms = [[f"`{name}`", ", ".join(map(_with_default, keys.items()))] for name, keys in by_algorithm.items()]
    others = [
        [f"`{name}`", _shown(KEYS[name].default), _meaning(KEYS[name])] for name in sorted(KEYS, key=lambda n: "." in n)
    ]
    parts = [
        "# Keys",
        "`dptorch keys` prints this page. A problem or a preset may change the defaults.",
        _table(["Group", "Choices"], groups),
        _table(["Algorithm", "Its `algorithm.` keys, with their defaults"], algorithms),
        _table(["Algorithm's key", "Meaning"], [[f"`{name}`", _meaning(key)] for name, key in sorted(own.items())]),
        _table(["Key", "Default", "Meaning"], others),
    ]
    return "\n\n".join(parts)


def algorithm_table() -> str:
    """Markdown, as in docs/algorithms.md."""
    from dptorch.optim.registry import shipped_algorithms

    rows = []
    for name, kind in shipped_algorithms().items():
        traits = kind.traits
        ends = "at it" if traits.exact else "near it"
        rows.append(
            [
                f"`{name}`",
                f"`{kind.__name__}`",
                traits.links,
                traits.needs,
                traits.messages,
                traits.budget,
                traits.l1 or "",
                ends,
            ]
        )
    return _table(
        ["`algorithm`", "Class", "Links", "Needs", "Messages", "With a budget", "ℓ1 term", "The optimum"], rows
    )


def survival_table() -> str:
    """Markdown, as in docs/networks.md."""
    from dptorch.optim.base.fault_tolerance import CONDITIONS
    from dptorch.optim.registry import shipped_algorithms

    hardy = {name: kind.traits.survives for name, kind in shipped_algorithms().items() if kind.traits.survives}
    rows = [
        [what.capitalize(), *("yes" if condition in own else "" for own in hardy.values())]
        for condition, (what, _) in CONDITIONS.items()
    ]
    return _table(["Condition", *(f"`{name}`" for name in hardy)], rows)


def _table(header: list[str], rows: list[list[str]]) -> str:
    first, *others = (f"| {' | '.join(cells)} |" for cells in (header, *rows))
    return "\n".join([first, "|---" * len(header) + "|", *others])


def _with_default(entry: tuple[str, Key]) -> str:
    name, key = entry
    return name if key.default is None else f"{name}={_shown(key.default)}"


def _meaning(key: Key) -> str:
    return key.help + (f" ({', '.join(map(str, key.choices))})" if key.choices else "")


def _shown(value: object) -> str:
    return "null" if value is None else str(value).lower()
