"""Attacks on privacy, which show what an algorithm's messages give away.

``audit.py`` finds an empirical lower bound on ε, from the summaries of messages that ``observation.py`` collects.
``reconstruct.py`` recovers an agent's gradient from recorded messages. The attacks of Byzantine agents on the result
are in ``comm/byzantine.py``.
"""
