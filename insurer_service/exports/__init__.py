"""Writes a model's rating in the formats that rating engines load.

Start at `export.py`, which picks the writer for a format.
"""
