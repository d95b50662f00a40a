"""Fits generalised linear models, with ridge penalties whose strengths are learned from the data.

Start at `families.py` for the losses, and at `mixture.fit_single` for one GLM. `scoring.py` is the optimiser,
and `elimination.py` its linear algebra.
"""
