"""The command line: text comes in, and typed settings go out."""
