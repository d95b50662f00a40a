"""The design X̃: the rating factors as codes and standardised numbers, without their names.

Start at `design.py`. `matrix.py` multiplies by a design without building its one-hot matrix.
`partition.py` and `arrowhead.py` keep its products linear in the levels of one large factor.
"""
