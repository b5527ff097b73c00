"""The four calls of the public API: ``fit``, ``compare``, ``load`` and ``make_schema``, and the ``Result`` of a run."""
