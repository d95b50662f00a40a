"""The port that faces the public. It shares no route with the TTP's API, and logs no path and no address."""

import re
from collections.abc import Callable
from typing import Any, Literal, Self, TypeVar

import anyio
import sqlalchemy as sa
from pydantic import BaseModel, ConfigDict, ValidationError, model_validator
from starlette.requests import ClientDisconnect, Request
from starlette.responses import HTMLResponse, JSONResponse, PlainTextResponse, Response
from starlette.types import Receive, Scope, Send

from shared.errors import InputError, NotFoundError, ProblemError, TooLargeError
from shared.serving.access import RateLimit
from shared.serving.logs import log, log_fault
from shared.serving.problems import problem
from ttp_service.custody.self_reports import links, responding
from ttp_service.custody.self_reports.page import POLICY, render_page
from ttp_service.party import Ttp

Outcome = TypeVar("Outcome")
_PATH = re.compile(f"{links.PREFIX}(?P<token>{links.TOKEN.pattern})(?P<draw>/draw)?")
_TICKET = re.compile(r"[0-9a-f-]{16,64}")
_MOST_BYTES = 2048
_BODY_SECONDS = 10
_REQUESTS_A_SECOND_FOR_A_LINK = 20
# The public gets only these, so that a flood cannot take the threads that fits and custodians need.
_THREADS = 4
_HEADERS = {
    "Content-Security-Policy": POLICY,
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    "X-Robots-Tag": "noindex",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
}


class _Answer(BaseModel):
    model_config = ConfigDict(extra="forbid", coerce_numbers_to_str=True)

    report: str | None = None
    decline: Literal[True] | None = None

    @model_validator(mode="after")
    def _one_of_them(self) -> Self:
        if (self.report is None) == (self.decline is None):
            raise ValueError("give one")
        return self


async def _read_answer(request: Request) -> _Answer:
    body = b""
    with anyio.move_on_after(_BODY_SECONDS):
        async for piece in request.stream():
            if len(body := body + piece) > _MOST_BYTES:
                raise TooLargeError(f"The body is larger than {_MOST_BYTES:,} bytes.")
    try:
        return _Answer.model_validate_json(body)
    except ValidationError:
        raise InputError('Send {"report": LEVEL} or {"decline": true}.') from None


class PublicApp:
    def __init__(self, ttp: Ttp) -> None:
        self._ttp = ttp
        self._by_address = RateLimit(ttp.settings.self_report_requests_per_second)
        self._by_link = RateLimit(_REQUESTS_A_SECOND_FOR_A_LINK)
        self._threads: anyio.CapacityLimiter | None = None

    async def _in_thread(self, work: Callable[..., Outcome], *arguments: Any) -> Outcome:
        self._threads = self._threads or anyio.CapacityLimiter(_THREADS)
        return await anyio.to_thread.run_sync(work, self._ttp, *arguments, limiter=self._threads)

    async def _reserve(self, request: Request, token: str) -> Response:
        if request.method != "PUT":
            return problem(405, "This route takes PUT.", {"Allow": "PUT"})
        if not _TICKET.fullmatch(ticket := request.headers.get("x-ticket", "")):
            raise InputError("Send a random UUID as X-Ticket.")
        return JSONResponse({"stage": await self._in_thread(responding.reserve, token, ticket)})

    async def _answer(self, request: Request) -> Response:
        self._by_address.take(request.client.host if request.client else "")
        if (path := _PATH.fullmatch(request.scope["path"])) is None:
            raise NotFoundError(responding.UNKNOWN_LINK)
        self._by_link.take(token := path["token"])
        if path["draw"]:
            return await self._reserve(request, token)
        if request.method in ("GET", "HEAD"):
            link = await self._in_thread(responding.look_at, token)
            return HTMLResponse(render_page(link.notice, link.stage))
        if request.method == "POST":
            is_first = await self._in_thread(responding.respond, token, (await _read_answer(request)).report)
            return JSONResponse({"status": "received" if is_first else "already responded"})
        if request.method == "DELETE":
            await self._in_thread(responding.withdraw, token)
            return Response(status_code=204)
        return problem(405, "A link takes GET, POST or DELETE.", {"Allow": "GET, HEAD, POST, DELETE"})

    async def _answer_or_problem(self, request: Request) -> Response:
        try:
            return await self._answer(request)
        except NotFoundError:
            # A person may have opened it, so it is text and no problem document.
            return PlainTextResponse(responding.UNKNOWN_LINK, 404)
        except ProblemError as error:
            return problem(error.status, str(error))
        except ClientDisconnect:
            return problem(400, "The body was cut short.")
        except (sa.exc.OperationalError, sa.exc.TimeoutError) as error:
            log_fault(error)
            return problem(503, "The service is busy. Try again soon.")
        except Exception as error:
            log_fault(error)
            return problem(500, "Internal error.")

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        response = await self._answer_or_problem(Request(scope, receive))
        response.headers.update(_HEADERS)
        await response(scope, receive, send)
        log("public request", status=response.status_code)
