"""Models: from a request, through the TTP, to a stored rating.

Start at `stages.py`, which lists what happens to a model in order.
"""
