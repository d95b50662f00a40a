"""A user's spec and tables, split into what each party may see.

Start at `specfile.py` for the spec, and at `uploads.py` for the tables.
"""
