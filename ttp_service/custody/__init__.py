"""Attribute sets: each person's value is randomized once, and stored encrypted under a pseudonym.

Start at `store.upload`, and go on to `attributes.privatize`. `self_reports/` lets people report their own value,
`invited` stores their answers, and `retention` erases values when their time is up.
"""
