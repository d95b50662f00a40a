"""A custodian's tools that need no service: `planning.py` chooses the noise, and `privatizing.py` applies it."""
