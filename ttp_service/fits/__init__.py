"""A fit's life at the TTP: its sealed routes, its store and its job.

Start at `job.step`, which picks the exact or the private path.
"""
