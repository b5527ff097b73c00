"""The tables that a config names as a data set, with what a guarantee must then assume."""

import math
import re
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from importlib.resources import files as package_files

import numpy as np

from dptorch.config.keys import Config
from dptorch.data.dataset import Dataset
from dptorch.data.schema import Column, Schema, Target
from dptorch.data.tables.cells.labels import distinct
from dptorch.data.tables.cells.numbers import looks_numeric
from dptorch.data.tables.formats.libsvm import SparseTable
from dptorch.data.tables.frames import Frame
from dptorch.data.tables.headers import wanted_names
from dptorch.data.tables.record_isolation import RecordsNotIsolated
from dptorch.data.tables.rules import ReadingRules
from dptorch.data.tables.schema_template import outline_of
from dptorch.data.tables.table import ReadOptions, Table, fold
from dptorch.data.tables.tabular import Plan, bundled_table, read_source, tabular_dataset
from dptorch.errors import InputError, listed
from dptorch.tasks.learning.models.outputs import task_of
from dptorch.tasks.reading import markers, read_options

_SCHEMA_IS_PUBLIC = (
    "the schema (file layout, columns, categories, scaling, fill values), which was read from the data, is public"
)
_HAS_NO_HEADER = "no record equals the header that the file lacks (data.header=false settles that)"
_ROWS_ARE_APART = "no record has taken in another through a stray quote, or was taken for the header"
_SIGNS = {"-1", "0", "1"}


def table_dataset(
    config: Config,
    task: str,
    files: Sequence[str | Frame] | None,
    apart: bool,
    rules: ReadingRules,
    learned: Schema | None,
) -> Dataset:
    data = config.data
    _require_usable_keys(config, files, apart)
    options = read_options(data, data.target, data.partition_column)
    schema: Schema | None
    if config.learns_its_schema:
        outline, fixed = _outline(config, task, files, options)
        schema = learned or outline
    else:
        schema = _given_schema(config, task, rules)
        known = data.target, schema.target.name if schema else None, data.partition_column
        options = fixed = read_options(data, *known, schema=schema, rules=rules)
    fixed = replace(fixed, fixed_by=schema) if config.privacy.has_budget else fixed
    try:
        tables, assumptions = read_tables(config, files, fixed), []
    except RecordsNotIsolated:
        if not rules.earlier:
            raise
        tables, assumptions = read_tables(config, files, replace(fixed, lenient=True)), [_ROWS_ARE_APART]
    test_source = config.objects.test_table or data.test_path
    test = read_source(test_source, options, config.limits, "data.test_path") if test_source else None
    dataset = tabular_dataset(
        tables,
        replace(
            plan_for(config, task),
            schema=schema,
            apart=apart,
            rules=rules,
            agents=1 if files or data.partition_column else config.agents or 1,
        ),
        test,
    )
    public = _public_schema(config, dataset, tables, rules)
    if public is not None and config.privacy.has_budget:  # the inferred one may name a label that one record holds
        dataset = replace(dataset, labels=public.target.labels)
    return replace(
        dataset,
        owners=np.zeros(len(dataset), dtype=int) if files and dataset.owners is None else dataset.owners,
        assumptions=assumptions
        + _assumptions(
            config,
            public,
            [
                table
                for table, source in zip(tables, _sources(config, files), strict=True)
                if not isinstance(source, Frame)
            ],
        ),
        notes=dataset.notes + _notes(config, schema) + _echoes(config, dataset),
        public_schema=public,
    )


def read_tables(config: Config, files: Sequence[str | Frame] | None, options: ReadOptions) -> list[Table]:
    if config.data.name != "file":
        return [bundled_table(config.data.name)]
    return [read_source(path, options, config.limits) for path in _sources(config, files)]


def _sources(config: Config, files: Sequence[str | Frame] | None) -> Sequence[str | Frame]:
    return files or [config.objects.table or str(config.data.path)]


def plan_for(config: Config, task: str) -> Plan:
    data = config.data
    return Plan(
        task,
        target=data.target,
        standard={"standard": True, "none": False, None: None}[data.scale],
        drop=[*data.drop, *filter(None, [data.id])],
        missing=markers(data),
        day_first=data.day_first,
        categorical=data.categorical,
        positive=data.positive,
        partition_column=data.partition_column,
        split_column=data.split_column,
        features=data.features,
        test_fraction=data.test_fraction,
        skip_unlabelled=data.skip_unlabelled,
        blind=config.privacy.has_budget,
        seed=config.public_seed,
        limits=config.limits,
    )


def _outline(
    config: Config, task: str, files: Sequence[str | Frame] | None, options: ReadOptions
) -> tuple[Schema, ReadOptions]:
    """For data.schema=private: the columns as the keys name them, and a way to read them that guesses nothing more."""
    data = config.data
    if not config.privacy.epsilon or config.privacy.unit != "record":
        raise InputError("data.schema=private spends a share of privacy.epsilon, for single records. Give that budget.")
    if task == "binary" and not data.positive:
        raise InputError("data.schema=private may not read the labels from the records. Add data.positive=LABEL.")
    if task == "multiclass" or (task == "binary") != bool(data.positive) or data.scale == "none":
        raise InputError(
            "data.schema=private scales the numbers, and takes a numeric target, or else problem=logistic with the "
            "positive labels in data.positive. For more classes, write a schema with dptorch schema."
        )
    options = replace(options, known=(*options.known, *data.categorical, *data.drop), decimal=options.decimal or ".")
    table = read_tables(config, files and files[:1], replace(options, keeps_filler=True))[0]
    if isinstance(table, SparseTable):
        raise InputError("A LIBSVM file needs no schema. Give data.features, and leave data.schema out.")
    if table.has_row_names:
        raise InputError(
            f"The first column of {table.source} seems to have no heading, and a private run may not guess that from "
            "the records. Give it one and name it in data.drop, or write a schema with dptorch schema."
        )
    schema = outline_of(table, plan_for(config, task))
    unnamed = {name for name in table.names if table.has_header and re.fullmatch(r"column_\d+|Unnamed: \d+", name)}
    schema.columns = [column for column in schema.columns if column.name not in unnamed]
    named = {fold(name) for name in options.known if not looks_numeric(name)} & set(
        map(fold, set(table.names) - unnamed)
    )
    numeric = [column.name for column in schema.columns if column.type == "number"]
    is_clear = len(numeric) > 1 and not any(map(looks_numeric, numeric)) if table.has_header else bool(numeric)
    is_frame = isinstance(_sources(config, files)[0], Frame)
    if data.name == "file" and not is_frame and data.header is None and not (is_clear or (named and table.has_header)):
        raise InputError(f"The first row of {table.source} could be a header or a record. Set data.header.")
    columns = [Column(c.name, "hashed", categories=["0"]) if c.type == "category" else c for c in schema.columns]
    layout = [] if table.has_header else table.names
    outline = replace(schema, columns=columns, layout=layout, decimal=str(options.decimal), source="private")
    outline.encoding, outline.delimiter = "utf-8", ","
    return outline, options if table.has_header else replace(options, header=False, delimiter=table.delimiter)


def _given_schema(config: Config, task: str, rules: ReadingRules) -> Schema | None:
    """The user's, or the fixed one of a bundled table in a private run that takes the table as it is."""
    data = config.data
    if config.objects.schema is not None:
        try:
            config.objects.schema._check()
        except ValueError as error:
            raise InputError(f"The schema is not valid: {error}.") from error
        return deepcopy(config.objects.schema)
    if data.schema:
        return Schema.load(data.schema)
    reshaped = (
        data.target or data.drop or data.categorical or data.positive or data.partition_column or data.split_column
    )
    if data.name == "file" or not config.privacy.has_budget or reshaped or data.scale == "none" or rules.earlier:
        return None
    schema = Schema.load(str(package_files("dptorch.data") / "schemas" / f"{data.name}.json"))
    fits = task == "regression" or len(schema.target.classes) == 2 or (task == "multiclass" and schema.target.classes)
    return schema if fits else None


def _require_usable_keys(config: Config, files: Sequence[str | Frame] | None, apart: bool) -> None:
    data = config.data
    if data.name == "file" and not (data.path or files):
        raise InputError("data=file needs a file. Add data.path=FILE.")
    if apart and not data.schema and data.scale != "none":
        raise InputError(
            "Sites cannot pool their records to find a scaling. Give them all one data.schema, which dptorch schema "
            "writes, or set data.scale=none if the files hold only numbers."
        )
    if data.split_column and data.test_path:
        raise InputError("data.split_column and data.test_path both give the test rows. Give one of them.")
    if files and data.partition_column:
        raise InputError("One file for each agent already fixes the partition. Leave data.partition_column out.")


def _public_schema(config: Config, dataset: Dataset, tables: list[Table], rules: ReadingRules) -> Schema | None:
    data, schema = config.data, dataset.schema
    if schema is None or schema.is_public:
        return schema
    if data.schema or not config.privacy.has_budget:
        return None
    if data.name != "file":  # a bundled table has no missing cells, so the fill values are idle
        columns = [replace(column, fill=0.0) for column in schema.columns]
        return (
            replace(schema, columns=columns, source="public") if data.scale == "none" and not data.categorical else None
        )
    if schema.first_index is None or not data.features or data.scale == "standard":
        return None
    if task_of(config.problem) == "multiclass" and not data.positive:
        return None
    target = _libsvm_target(config, schema, tables, strict=not rules.earlier)
    return None if target is None else replace(schema, target=target, source="public")


def _libsvm_target(config: Config, schema: Schema, tables: list[Table], strict: bool) -> Target | None:
    """The target, if the keys fix how a LIBSVM file is read: indices from 1, and a rule for the labels.

    A file that breaks this in one record alone is adjacent to one that is certified, and so is refused.
    """
    target, positive = schema.target, config.data.positive
    from_zero = sum(int((t.matrix.indices == 0).sum()) for t in tables if isinstance(t, SparseTable))
    by_sign = bool(target.classes) and not positive
    unsigned = sum(_count_other_labels(table) for table in tables) if by_sign else 0
    most = math.inf if config.privacy.unit == "agent" else 1
    if strict and 0 < from_zero <= most:
        raise InputError(
            "One record alone has the index 0, which would shift all others. Correct it, or give data.schema."
        )
    lacks_ones = by_sign and not unsigned and target.labels[-1] != "1"
    if strict and (0 < unsigned <= most or lacks_ones):
        raise InputError("These labels are nearly those of a file with 1 for its positive class. Set data.positive.")
    if from_zero or unsigned or lacks_ones:
        return None
    return Target(target.name, positive or ["1"], positive or ["1"]) if target.classes else target


def _count_other_labels(table: Table) -> int:
    labels, positions = distinct(table, 0)
    return int(np.array([label not in _SIGNS for label in labels])[positions].sum())


def _assumptions(config: Config, public: Schema | None, tables: list[Table]) -> list[str]:
    data, assumptions = config.data, []
    if public is None:
        assumptions.append(_SCHEMA_IS_PUBLIC)
    elif data.header is None and wanted_names(public) and not all(table.has_header for table in tables):
        assumptions.append(_HAS_NO_HEADER)
    if data.split_column:
        assumptions.append("which rows train, as data.split_column marks them, is public")
    if data.skip_unlabelled:
        assumptions.append("which rows have no target is public")
    return assumptions


def _notes(config: Config, schema: Schema | None) -> list[str]:
    data, notes = config.data, []
    if config.learns_its_schema:
        return []
    if schema and schema.source == "private":
        notes.append("this schema was learned within a budget; on the same records, that budget adds to this one")
    elif schema and data.schema and config.privacy.has_budget:
        notes.append(
            "the schema counts as public, so it must not come from these records"
            if schema.is_public
            else "a run inferred this schema from its records, so it is not public; dptorch schema writes one that is"
        )
    if data.schema and (
        idle := [f"data.{n}" for n in ("scale", "drop", "categorical", "positive") if getattr(data, n)]
    ):
        notes.append(f"the schema decides, and not {listed(idle)}")
    return notes


def _echoes(config: Config, dataset: Dataset) -> list[str]:
    """A warning if the given schema centres these very records exactly. It stays in this process."""
    schema = dataset.schema
    if config.learns_its_schema and dataset.labels and not dataset.targets.any():
        return ["Warning: no record here has a label of data.positive. Check its spelling."]
    if not (config.privacy.has_budget and config.data.schema and schema and schema.source == "public"):
        return []
    parts = [dataset.features, *([dataset.test[0]] if dataset.test and not config.data.test_path else [])]
    with np.errstate(all="ignore"):
        means = sum(np.asarray(part.sum(0)).ravel() for part in parts) / len(dataset)
    centers = schema.affine()[0]
    if not (centers.round(3) != centers)[np.abs(means) < 1e-10].any():
        return []
    return [
        "Warning: the schema holds the exact means of these records. If they are not public, it gives them away and "
        "the guarantee is void. Write it from other rows, or use data.schema=private."
    ]
