"""A link is a random token and nothing else. The database has only its hash."""

import re
import secrets

PREFIX = "/answer/"
_TOKEN_BYTES = 24
TOKEN = re.compile(r"[A-Za-z0-9_-]{32}")


def new_token() -> str:
    return secrets.token_urlsafe(_TOKEN_BYTES)
