"""Prices a policy or a whole book from a fitted model, with no database and no TTP.

Start at `rating.py`, and go on to `priced.py` for a whole book.
"""
