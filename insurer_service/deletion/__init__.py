"""Deletes models and portfolios, which takes knowing all that depends on them.

Start at `models.py`.
"""
