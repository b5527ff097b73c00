"""This package holds the algorithms, one to a file, and their base class."""
