"""Company sign-in: accepts the access tokens of an OpenID Connect provider. PyJWT verifies them.

Start at `verifier.py`. `keys.py` follows the provider's keys, and `roles.py` turns a token's claims into a caller.
"""
