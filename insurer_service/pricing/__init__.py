"""Prices a policy or a whole book from a fitted model, with no database and no TTP.

Read in this order:

1. `rating` prices one policy. `price_list` applies that to any table, and `priced` to a model's own book.
   `partly` prices a table of which some rows would be refused. `records` is what a fit stores.
2. `draws` works the prices out again under each draw of the estimation error. It defines the arrays of shape
   (1 + draws, ...) that the audit uses too.
3. `intervals` gives standard errors for prices and coefficients.
4. `groups` gives the figures by group, and `effect` says whether they show a proxy effect.

`monotone` and `smoothed` change a part after its fit. `reference_policy`, `segments` and `validation` stand alone.
"""
