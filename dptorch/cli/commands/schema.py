"""dptorch schema: a public schema from rows that the user says are public, or a template from a header."""

from pathlib import Path

from dptorch.api.schema import schema_of_settings
from dptorch.cli.hydra.compose import compose
from dptorch.cli.hydra.overrides import Request
from dptorch.errors import InputError
from dptorch.tasks.world import World
from dptorch.training.reports.reporter import Reporter

_KEYS_THAT_GIVE_THE_TASK = {"problem", "problem.loss", "problem.task", "problem._target_", "experiment"}
_FROM_ROWS = (
    "It holds these rows' exact means and categories, and a run with it counts them as public. If the rows are "
    "private, delete it: use public or made-up rows, or a file with the header alone."
)
_FROM_A_HEADER = (
    "It is a template. From public knowledge, give each number a typical center and fill, and a scale near its "
    'spread. Give each other column the type "category" and its "categories", and a target of labels its "classes".'
)


def schema_command(request: Request, world: World) -> int:
    config = compose(request)
    if config.data.name != "file" or not (config.data.path and config.out):
        raise InputError("schema needs data.path=FILE, with public rows or just the header, and out=schema.json.")
    reporter = Reporter()
    schema = schema_of_settings(config, bool(_KEYS_THAT_GIVE_THE_TASK & set(request.keys)), reporter)
    out = Path(config.out).expanduser()
    reporter.say(f"Wrote {out}. Pass it to a run as data.schema={out}.")
    reporter.say(_FROM_A_HEADER if schema.source == "template" else _FROM_ROWS)
    return 0
