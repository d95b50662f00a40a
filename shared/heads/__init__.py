"""The heads, which are one fitted price for each group, and how they are averaged into the fair price.

Start at `heads.py`, and go on to `pricing.py` for the average.
"""
