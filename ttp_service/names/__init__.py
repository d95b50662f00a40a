"""Turns people's names into classes, in memory, for an insurer that never recorded the attribute.

A name is a noisy report of the group, and the tables say how noisy. Start at `classifier.py`. `tables.py` has the
tables, `reading.py` finds a typed name in them, and `checks.py` tests what the data allow. `noise/classes.py` is how
the estimator uses the classes. No function here returns, logs or quotes a person's name.
"""
