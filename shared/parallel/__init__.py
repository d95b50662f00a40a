"""Sums over a book that is split up, into blocks for threads or among the peers of a cluster.

Start at `blocks.py`. Code that must also run on a cluster takes its totals through `peers.py`.
"""
