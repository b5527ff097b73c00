"""Tables, from files or data frames, as encoded data sets. Code outside ``dptorch.data`` imports from here alone.

``read_dataset`` does the whole job, in three steps:

1. Each source is read into a ``Table`` of text and numbers, as ``ReadOptions`` say.
2. A schema is inferred from the training rows, unless the ``Plan`` holds one.
3. The tables are encoded by that schema into a ``Dataset``.

A ``Source`` is a path, a ``Frame`` (see ``is_frame``) or a ``Bundled`` table. ``ReadingRules`` hold the judgements that
a stored run keeps, and ``TODAYS_RULES`` are those of a new run. ``NumericTarget`` is the error for a target that was
to hold classes and holds numbers.

The steps are also offered alone:

- ``read_source`` reads any source, ``read_table`` any file but LIBSVM's, and ``read_matrix`` a file of numbers.
- ``tabular_dataset`` takes steps 2 and 3, and ``encode`` takes step 3 for the features of new rows.
- ``outline_of`` and ``private_outline`` make a schema from the columns' names, to be filled in by hand or under DP.
- ``fingerprint_of`` is what a schema keeps of the rows that it was made from.
- ``likely_task`` tells classes from numbers, and ``column_text`` returns a column as it was written.

The readers are slow to import, so each name is imported on first use; ``__init__.pyi`` says from where.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
