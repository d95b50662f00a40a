"""Reads the body of a quote request."""

from typing import Any, NamedTuple

import orjson

from insurer_service.quotes.quoting import Policy
from insurer_service.tariffs.moments import read_moment
from shared import limits
from shared.errors import InputError, TooLargeError, quoted, suggestion

_KEYS = frozenset({"policies", "explain", "on"})


class Asked(NamedTuple):
    policies: list[Policy]
    explain: bool
    # As Unix time.
    on: float | None


def _unix_time(given: object) -> float:
    try:
        return read_moment(given).timestamp()
    except ValueError as error:
        raise InputError(f"`on` is {quoted(given)}: {error}.") from None


def read_request(body: bytes) -> Asked:
    try:
        request = orjson.loads(body)
    except orjson.JSONDecodeError as error:
        raise InputError(f"The body is not valid JSON: {error.msg}.") from None
    if not isinstance(request, dict):
        request = {}
    if not _KEYS.issuperset(request):
        unknown = min(request.keys() - _KEYS)
        raise InputError(f"Unknown key {quoted(unknown)}; {suggestion(unknown, sorted(_KEYS))}")
    policies: Any = request.get("policies")
    if not isinstance(policies, list) or set(map(type, policies)) != {dict}:
        raise InputError("`policies` must be a list of one or more objects, each with the rating factors.")
    if len(policies) > limits.QUOTE_BATCH:
        raise TooLargeError(f"A batch may hold at most {limits.QUOTE_BATCH:,} policies. Send them in several.")
    if not isinstance(explain := request.get("explain", False), bool):
        raise InputError("`explain` must be true or false.")
    on = request.get("on")
    return Asked(policies, explain, None if on is None else _unix_time(on))
