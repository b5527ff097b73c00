"""Channels carry messages along the edges of a graph. ``Network.channel`` picks the one that suits its conditions.

``channel.py`` holds the base class, which serves a perfect network. ``faulty.py``, ``compressed.py`` and
``byzantine.py`` each hold a subclass for one kind of imperfect network. A coordinator needs no channel, and
``coordinator_replies.py`` applies the same conditions to the mean that it takes.
"""
