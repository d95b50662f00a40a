"""Reads files as people save them, into tables of text cells.

Start at `reader.read_table`. What a column means is decided later, by `numbers.py`, `labels.py` and `dates.py`.
"""
