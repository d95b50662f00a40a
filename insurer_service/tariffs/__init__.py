"""Named tariffs: which model is in force when, and who decided that.

Start at `changes.py`, which has every change that a tariff can undergo. `history.py` reads a tariff, and `check.py`
gives a promotion's warnings.
"""
