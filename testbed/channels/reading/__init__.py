"""Readers, from a file as a person or another tool saved it to a table of paths."""
