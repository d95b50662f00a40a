"""Reviews a model on newer data: whether its claims and its mix of policies are still as they were at the fit.

Start at `reviewing.review_figures`. `experience.py` has the totals and intervals, `shifts.py` and `drift.py` the two
tests, and `audits.py` the audit that a review can repeat.
"""
