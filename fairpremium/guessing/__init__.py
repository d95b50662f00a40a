"""Guesses what each column of a file is for, from its values as well as its name, and says why.

`fairpremium/starter_spec.py` puts the guesses together, so start reading there. `roles` finds the id, the attribute,
the exposure, the response and the premium. `periods` finds the dates, `claims` reads a claims file, and `features`
keeps out whatever would leak the claims or the price.
"""
