"""The insurer's service, which holds the policies, builds models with the TTP's help, and quotes them.

Start at `app.py` for the routes, and at `models/stages.py` for how a model gets from its request to ready. The public
API is `fairpremium`.
"""
