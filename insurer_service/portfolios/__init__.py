"""Uploaded policies, and the exposure and claims that a spec reads from them.

Start at `book.read_book`. `claims.py` joins a file of claims.
"""
