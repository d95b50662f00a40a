"""Answers a rating engine's quotes, for a model or for a named tariff.

Start at `desk.py`, and go on to `quoting.quote`.
"""
