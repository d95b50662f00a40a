"""`fairpremium inspect`: guesses what each column of a file is for, from its values and its name, and says why.

Start at `starter_spec.py`, which puts the guesses together. `roles` finds the id, the attribute, the exposure, the
response and the premium. `periods` finds the dates, `claims` reads a claims file, and `features` keeps out whatever
would leak the claims or the price.
"""
