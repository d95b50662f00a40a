"""The public rows of a fit, and the sums over them that estimators need. It holds nobody's attribute.

Start at `rows.py`, and go on to `measuring.py` for how a sum by stored level is asked for.
"""
