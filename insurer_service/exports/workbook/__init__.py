"""The workbook that an actuary files.

Start at `filing.py`, which lists the sheets. `formulas.py` writes the two that price a policy.
"""
