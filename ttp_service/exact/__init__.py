"""Fits on an exact set, with the guards and the estimators that read each person's stored level.

Exact means that the set has no `release_epsilon`, so no noise is added to a fit's sums. Its stored values are still
randomized. Start at `fitting.fit_exact`.
"""
