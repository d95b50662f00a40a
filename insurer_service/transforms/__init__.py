"""Turns the rating factors X into the design X̃ that the TTP sees, and fits the insurer's trees.

Start at `transform.py`. `learning.py` chooses the bands and levels from a book.
"""
