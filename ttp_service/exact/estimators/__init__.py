"""The estimators other than the default: posterior-mean, corrected-risk, neural heads and parity.

Start at `sample.py`, which is what each of them is given.
"""
