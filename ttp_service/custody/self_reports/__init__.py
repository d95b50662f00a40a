"""Lets policyholders report the attribute themselves. Their browser randomizes it, so nobody holds the true value.

Start at `answer.js`, which is all that runs on a person's device. `inviting.py` makes the links, for the custodian's
route in `routes.py`. `public.py` is the public port, `page.py` its page, and `responding.py` what a link can change.
"""
