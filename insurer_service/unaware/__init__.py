"""The kinds of unaware model: the price that the insurer fits alone, without the attribute.

Start at `interface.py`. Each kind is one module, and `kinds.py` lists them. To add a kind, write its module and put it
in that list.
"""
