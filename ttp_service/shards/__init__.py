"""One fit on several machines. Each holds a shard of the people, and the TTP's own process adds up their sums.

Start at `hub.py`.
"""
