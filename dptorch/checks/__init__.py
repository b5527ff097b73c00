"""Conformance tests, which hold an algorithm to the traits that it declares.

``algorithm.py`` holds ``check_algorithm``, which picks the checks that apply. They are in ``correctness.py`` and
``privacy.py``, and run on the small problems of ``cases.py``.
"""
