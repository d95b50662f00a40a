"""Routes for insurers. Every body, in both directions, is a sealed envelope."""

import time
from dataclasses import dataclass
from typing import Annotated, Any

import sqlalchemy as sa
from fastapi import APIRouter, Depends, Path, Request, Response
from starlette.concurrency import run_in_threadpool

from shared.design.design import Design
from shared.errors import ConflictError, InputError
from shared.heads.pricing import Mixing
from shared.messages import Enquiry, Manifest, Prices
from shared.security import envelope
from shared.security.keyring import PublicKeys
from shared.serving.app import Calling, PathName, Worker
from shared.serving.bodies import body_schema
from shared.serving.waiting import until
from shared.storage.tokens import Caller
from ttp_service.dependencies import Service
from ttp_service.enrolment import load_enrolment, retire_older_keys
from ttp_service.fits import store
from ttp_service.party import Ttp
from ttp_service.schema import nonces


class SealedResponse(Response):
    media_type = envelope.MEDIA_TYPE


router = APIRouter(prefix="/v1", tags=["fits"], default_response_class=SealedResponse)
_SEALED: dict[str, Any] = body_schema(envelope.MEDIA_TYPE, {"type": "string", "format": "binary"})
_MOST_PRICES = 20_000_000
PartNumber = Annotated[int, Path(ge=0, lt=1 << 20)]


@dataclass(frozen=True)
class Opened:
    ttp: Ttp
    peer: list[PublicKeys]
    header: envelope.Header
    content: bytes

    def answer(self, content: bytes = b"") -> Response:
        own, header = self.ttp.keys.load(), self.header
        return SealedResponse(envelope.seal(content, own, self.peer, "to-insurer", header.subject, header.nonce))


def _open(ttp: Ttp, caller: Caller, subject: str, body: bytes) -> Opened:
    with ttp.database.read() as connection:
        peer = load_enrolment(ttp, connection, str(caller.insurer)).keys
    header, content = envelope.unseal(body, ttp.keys.load(), peer, "to-ttp", subject)
    try:
        with ttp.database.write("nonces") as connection:
            connection.execute(nonces.delete().where(nonces.c.expires_at < time.time()))
            # Twice the window, so that replicas whose clocks differ still remember it.
            expires_at = header.issued_at + 2 * envelope.FRESH_SECONDS
            connection.execute(nonces.insert().values(nonce=header.nonce, expires_at=expires_at))
    except sa.exc.IntegrityError:
        raise ConflictError("The envelope was already received: this is a replay.") from None
    if header.sender_key != peer[0].id:
        retire_older_keys(ttp, str(caller.insurer), header.sender_key)
    return Opened(ttp, peer, header, content)


async def _opened(request: Request, ttp: Service, caller: Calling) -> Opened:
    subject = f"{request.method} {request.scope['path']}"
    return await run_in_threadpool(_open, ttp, caller, subject, await request.body())


async def _key(id: PathName, caller: Calling) -> str:
    return store.fit_key(caller, id)


Sealed = Annotated[Opened, Depends(_opened)]
FitKey = Annotated[str, Depends(_key)]


@router.post("/terms/{name}", openapi_extra=_SEALED)
def get_terms(name: PathName, sealed: Sealed, ttp: Service, caller: Calling) -> Response:
    """Enquiry in, Terms out: what this TTP offers on the attribute set. It spends nothing."""
    return sealed.answer(store.terms(ttp, caller, name, Enquiry.unpack(sealed.content)).pack())


@router.put("/fits/{id}", openapi_extra=_SEALED)
async def open_fit(key: FitKey, sealed: Sealed, ttp: Service, caller: Calling) -> Response:
    """Manifest in, FitState out. The caller chooses the id: a repeat polls, and other data gets 409."""
    manifest = Manifest.unpack(sealed.content)
    await run_in_threadpool(store.open_fit, ttp, caller, key, manifest)
    state = await until(
        lambda: store.state(ttp, key), lambda s: s.status not in ("queued", "running"), manifest.wait_seconds
    )
    return await run_in_threadpool(sealed.answer, state.pack())


@router.put("/fits/{id}/parts/{number}", openapi_extra=_SEALED)
def put_part(key: FitKey, number: PartNumber, sealed: Sealed, ttp: Service, worker: Worker) -> Response:
    """One piece of the FitRequest."""
    store.add_part(ttp, key, number, sealed.content)
    worker.wake()
    return sealed.answer()


@router.post("/fits/{id}/delivery/{number}", openapi_extra=_SEALED)
def get_delivery(key: FitKey, number: PartNumber, sealed: Sealed, ttp: Service) -> Response:
    """One piece of the Delivery: the heads, P*, and μ(X̃, d) and h*(X̃) for the rows asked for."""
    with ttp.database.read() as connection:
        return sealed.answer(ttp.blobs.get(connection, f"fits/{key}/delivery/{number}"))


@router.post("/fits/{id}/receipt", openapi_extra=_SEALED)
def confirm_delivery(key: FitKey, sealed: Sealed, ttp: Service) -> Response:
    """Lets the TTP delete the rows' prices. It keeps the heads."""
    with ttp.database.write() as connection:
        store.get_row(connection, key)
        ttp.blobs.delete(connection, f"fits/{key}/delivery")
    return sealed.answer()


@router.post("/fits/{id}/withdrawal", openapi_extra=_SEALED)
def withdraw_fit(key: FitKey, sealed: Sealed, ttp: Service) -> Response:
    """Stops the fit, and deletes its rows and their prices. Budget already spent stays spent."""
    store.withdraw(ttp, key)
    return sealed.answer()


@router.post("/fits/{id}/prices", openapi_extra=_SEALED)
def price_rows(key: FitKey, sealed: Sealed, ttp: Service) -> Response:
    """Design in, Prices out. It touches no attribute, so it spends no budget."""
    with ttp.database.read() as connection:
        store.get_row(connection, key)
        tariff = store.Tariff.unpack(ttp.blobs.get(connection, f"fits/{key}/tariff"))
    if tariff.splits_premium:
        raise InputError("This fit's heads split the insurer's own price, so only the insurer service can price rows.")
    design = Design.unpack(sealed.content)
    if (len(design.numbers), design.sizes) != (tariff.numbers, tariff.sizes) or not design.is_sound():
        raise InputError("The rows do not have the design that this fit was made for.")
    if design.rows * len(tariff.shares) > _MOST_PRICES:
        raise InputError(f"Ask for at most {_MOST_PRICES:,} prices at a time.")
    best_estimates = tariff.heads.prices(design)
    fair = Mixing(distribution=tariff.shares).fair(best_estimates)
    return sealed.answer(Prices(best_estimates=best_estimates, fair=fair).pack())
