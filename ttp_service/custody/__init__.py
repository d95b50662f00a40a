"""Attribute sets: each person's value is randomized once, and stored encrypted under a pseudonym.

Start at `store.upload`, and go on to `attributes.privatize`.
"""
