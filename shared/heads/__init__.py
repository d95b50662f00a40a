"""The heads, which are one fitted price for each group, and how they are averaged into the fair price.

Start at `heads.py`, and go on to `pricing.py` for the average.

The kinds of head are the values of `FitOptions.heads`. The TTP fits them in `residual/heads.py` or in
`exact/estimation.py`. "Where a change goes" in docs/architecture.md lists what a new kind touches.
"""
