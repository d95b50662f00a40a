"""The heads, which are one fitted price for each group, and how they are averaged into the fair price.

Start at `heads.py`, and go on to `pricing.py` for the average.

The kinds of head are the values of `FitOptions.heads`. The TTP picks one in `ResidualFit.tariff` or in
`Estimation.heads`. For boosted heads the insurer fits the trees, in `unaware/boosted.py`, and the TTP only splits their
price by group: see `FitRequest.splits_premium`. "Where a change goes" in docs/architecture.md has a checklist.
"""
