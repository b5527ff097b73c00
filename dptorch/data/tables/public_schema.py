"""Whether a data set's encoding is free of its records, and what a privacy guarantee must assume where it is not."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dptorch.data.schema import Schema, Target
from dptorch.data.tables.cells.labels import SIGNS, distinct
from dptorch.data.tables.column_names import wanted_names
from dptorch.data.tables.formats.libsvm import SparseTable
from dptorch.data.tables.frames import Frame
from dptorch.data.tables.plan import Plan
from dptorch.data.tables.sources import Bundled, Source
from dptorch.data.tables.table import ReadOptions, Table
from dptorch.errors import InputError

_SCHEMA_IS_PUBLIC = (
    "the schema (file layout, columns, categories, scaling, fill values), which was read from the data, is public"
)
_HAS_NO_HEADER = "no record equals the header that the file lacks (data.header=false settles that)"


def public_schema(schema: Schema, sources: Sequence[Source], tables: list[Table], plan: Plan) -> Schema | None:
    """Return a schema that encodes the tables as ``schema`` does and holds nothing of their records, if there is one.

    An inferred schema has such a twin if the settings alone fix it, as for unscaled bundled tables and LIBSVM files.
    """
    if schema.is_public:
        return schema
    if plan.schema or not plan.is_private:
        return None
    if isinstance(sources[0], Bundled):
        if plan.standardises_tables or plan.categorical:
            return None
        columns = [replace(column, fill=0.0) for column in schema.columns]  # no cell is missing, so none is imputed
        return replace(schema, columns=columns, source="public")
    if not schema.is_for_libsvm or not plan.features or plan.standard:
        return None
    if plan.task == "multiclass" and not plan.positive:
        return None
    target = _public_libsvm_target(schema.target, tables, plan)
    return None if target is None else replace(schema, target=target, source="public")


def _public_libsvm_target(target: Target, tables: list[Table], plan: Plan) -> Target | None:
    """Return the target, if the settings fix how a LIBSVM file is read: indices from 1, and a rule for the labels.

    A file that breaks this in one unit of privacy alone is adjacent to one that is certified, and so is refused.
    """
    zero_indices = sum(int((table.matrix.indices == 0).sum()) for table in tables if isinstance(table, SparseTable))
    other_labels = 0
    lacks_ones = False
    if target.classes and not plan.positive:  # the rule is then that 1 is positive, and that 0 and −1 are not
        other_labels = sum(map(_count_other_labels, tables))
        lacks_ones = not other_labels and target.labels[-1] != "1"
    if plan.rules.refuses_nearly_public_libsvm:
        records_in_a_unit = math.inf if plan.protects_agents else 1
        if 0 < zero_indices <= records_in_a_unit:
            raise InputError(
                "One record alone has the index 0, which would shift all others. Correct it, or give data.schema."
            )
        if 0 < other_labels <= records_in_a_unit or lacks_ones:
            raise InputError(
                "These labels are nearly those of a file with 1 for its positive class. Set data.positive."
            )
    if zero_indices or other_labels or lacks_ones:
        return None
    if not target.classes:
        return target
    positive = list(plan.positive) or ["1"]
    return Target(target.name, positive, positive)


def _count_other_labels(table: Table) -> int:
    """Return how many records of a LIBSVM file have a label other than −1, 0 and 1."""
    labels, positions = distinct(table, 0)
    is_other = np.array([label not in SIGNS for label in labels])
    return int(is_other[positions].sum())


def privacy_assumptions(
    public: Schema | None, sources: Sequence[Source], tables: list[Table], options: ReadOptions, plan: Plan
) -> list[str]:
    """Return what a guarantee must assume about how the tables were read, given their ``public`` schema or None."""
    # No record of a data frame can be taken for its header.
    files = [table for source, table in zip(sources, tables, strict=True) if not isinstance(source, Frame)]
    assumptions = []
    if public is None:
        assumptions.append(_SCHEMA_IS_PUBLIC)
    elif options.header is None and wanted_names(public) and not all(table.has_header for table in files):
        assumptions.append(_HAS_NO_HEADER)
    if plan.split_column:
        assumptions.append("which rows train, as data.split_column marks them, is public")
    if plan.skip_unlabelled:
        assumptions.append("which rows have no target is public")
    return assumptions
