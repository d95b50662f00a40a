"""What every request passes first: credential, role, rate and size, all before its body is read."""

import os
import re
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import sqlalchemy as sa
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import compile_path
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from shared.errors import ForbiddenError, NotFoundError, ProblemError, TooLargeError
from shared.serving.access import Authenticator, RateLimit
from shared.serving.bodies import check_json_depth
from shared.serving.logs import log, log_fault
from shared.serving.memory import release_freed_memory
from shared.serving.metrics import Metrics
from shared.serving.problems import problem

PUBLIC: tuple[str, ...] = ()
_LARGE_BODY = 32 << 20
_REQUEST_ID = re.compile(rb"[A-Za-z0-9_.-]{8,64}")


@dataclass(frozen=True)
class Rule:
    """Who may call a route. A route without a rule cannot be reached."""

    route: str
    roles: tuple[str, ...]
    max_bytes: int = 1 << 20
    is_json: bool = True
    rate: RateLimit | None = None
    # For a hot route: its endpoint, called without FastAPI's routing, which costs as much as a quote.
    # Such a route needs no database, so its callers stay known through an outage.
    direct: Callable[[Request], Awaitable[Response]] | None = None

    @cached_property
    def pattern(self) -> re.Pattern[str]:
        return compile_path(self.route.split()[1])[0]

    async def answer(self, app: ASGIApp, scope: Scope, receive: Receive, send: Send) -> None:
        if self.direct and (found := self.pattern.fullmatch(scope["path"])):
            app = await self.direct(Request({**scope, "path_params": found.groupdict()}, receive))
        await app(scope, receive, send)


class _WrongMethodError(ProblemError):
    status = 405

    def __init__(self, allowed: list[str]) -> None:
        super().__init__(f"This route takes {' or '.join(allowed)}.")
        self.allow = ", ".join(allowed)


def _too_large(rule: Rule) -> TooLargeError:
    return TooLargeError(f"The body is larger than {rule.max_bytes:,} bytes, the limit for this route.")


def _bounded(receive: Receive, rule: Rule) -> Receive:
    size = 0

    async def bounded() -> Message:
        nonlocal size
        message = await receive()
        size += len(message.get("body", b""))
        if size > rule.max_bytes:
            raise _too_large(rule)
        return message

    return bounded


async def _checked_json(receive: Receive) -> Receive:
    pieces, more = [], True
    while more:
        message = await receive()
        if message["type"] == "http.disconnect":
            raise ClientDisconnect
        pieces.append(message.get("body", b""))
        more = message.get("more_body", False)
    body = b"".join(pieces)
    check_json_depth(body)
    waiting = [{"type": "http.request", "body": body}]

    async def replay() -> Message:
        return waiting.pop() if waiting else await receive()

    return replay


class Gate:
    def __init__(
        self, app: ASGIApp, rules: Sequence[Rule], authenticate: Authenticator, rate: RateLimit, metrics: Metrics
    ) -> None:
        self._app, self._authenticate, self._rate, self._metrics = app, authenticate, rate, metrics
        self._rules = rules
        self._rules_at = lru_cache(1024)(self._match)

    def _match(self, path: str) -> dict[str, Rule]:
        return {rule.route.split()[0]: rule for rule in self._rules if rule.pattern.fullmatch(path)}

    async def _admit(self, scope: Scope, headers: dict[bytes, bytes], rule: Rule | None, receive: Receive) -> Receive:
        if rule is None or rule.roles != PUBLIC:
            address = (scope.get("client") or ("",))[0]
            caller = scope["caller"] = await self._authenticate(
                headers.get(b"authorization", b""),
                address,
                through_outage=bool(rule and rule.direct),
                roles=rule.roles if rule else (),
            )
            ((rule and rule.rate) or self._rate).take(caller.token_id)
            if rule is None:
                allowed = list(self._rules_at(scope["path"]))
                raise _WrongMethodError(allowed) if allowed else NotFoundError("There is no such route.")
            if caller.role not in rule.roles:
                raise ForbiddenError(f"This route is for the role {' or '.join(rule.roles)}, not {caller.role}.")
        if int(headers.get(b"content-length", 0)) > rule.max_bytes:
            raise _too_large(rule)
        receive = _bounded(receive, rule)
        return await _checked_json(receive) if rule.is_json and scope["method"] != "GET" else receive

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        started, status = time.perf_counter(), 0
        headers = dict(scope["headers"])
        given = headers.get(b"x-request-id")
        request_id = given.decode() if given and _REQUEST_ID.fullmatch(given) else os.urandom(8).hex()
        rules = self._rules_at(scope["path"])
        if scope["method"] == "HEAD" and "GET" in rules and rules["GET"].roles == PUBLIC:
            # A copy, since the server drops the body by its own.
            scope = {**scope, "method": "GET"}
        rule = rules.get(scope["method"])

        async def answer(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                message["headers"] = [
                    *message["headers"],
                    (b"x-request-id", request_id.encode()),
                    (b"x-content-type-options", b"nosniff"),
                ]
            await send(message)

        failure = None
        try:
            body = await self._admit(scope, headers, rule, receive)
            assert rule is not None
            await rule.answer(self._app, scope, body, answer)
        except ProblemError as error:
            allow = {"Allow": error.allow} if isinstance(error, _WrongMethodError) else None
            failure = problem(error.status, str(error), allow)
        except ClientDisconnect:
            failure = problem(400, "The body was cut short.")
        except (sa.exc.OperationalError, sa.exc.TimeoutError) as error:
            log_fault(error, request_id=request_id)
            failure = problem(503, "The database does not answer.")
        except Exception as error:
            log_fault(error, request_id=request_id)
            failure = problem(500, f"Internal error. The log has it under request id {request_id}.")
        if failure and not status:
            await failure(scope, receive, answer)
        if rule and not rule.is_json and int(headers.get(b"content-length", 0)) > _LARGE_BODY:
            release_freed_memory()
        # The template stands in for the path, which a caller could fill with anything.
        route, seconds = rule.route if rule else "unknown", time.perf_counter() - started
        self._metrics.observe(route, status, seconds)
        token = scope["caller"].token_id if "caller" in scope else None
        log("request", request_id=request_id, route=route, status=status, ms=round(1000 * seconds, 2), token=token)
