"""Fits on an exact set, with the guards and the estimators that read each person's stored level.

Start at `fitting.fit_exact`.
"""
