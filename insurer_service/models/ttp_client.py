"""The insurer's side of the sealed channel."""

import ssl

import httpx
import numpy as np

from insurer_service.compatibility import FIRST_TERMS
from insurer_service.party import Insurer
from shared import limits
from shared.design.design import Design
from shared.errors import InputError, UnavailableError
from shared.messages import Delivery, Enquiry, FitState, Manifest, Prices, Terms
from shared.security import envelope
from shared.security.certificates import client_context

# Waiting may cure these: an outage, a rate limit, or credentials that an operator is replacing.
_PASSING = {401, 408, 429}
# The second fits under nginx's default limit of 1 MiB.
_PART_SIZES = (limits.PART_BYTES, 1000 << 10, 100 << 10)
_NO_ROUTE = "There is no such route."


class _NoRouteError(InputError):
    pass


def _detail(response: httpx.Response) -> str:
    try:
        return str(response.json()["detail"])[:1000]
    except (ValueError, KeyError, TypeError):
        return f"HTTP {response.status_code}."


class TtpClient:
    """Raises UnavailableError where a retry may help, and InputError where the TTP has said no."""

    def __init__(self, insurer: Insurer) -> None:
        self._insurer = insurer
        self._http: httpx.Client | None = None

    def _connect(self) -> httpx.Client:
        settings = self._insurer.settings
        context = client_context(
            settings.ttp_ca_file or settings.dir / "ttp-ca.pem",
            settings.client_cert_file or settings.dir / "client.pem",
            settings.client_key_file or settings.dir / "client.key",
        )
        return httpx.Client(
            verify=context, timeout=httpx.Timeout(120, connect=5), proxy=settings.ttp_proxy, trust_env=False
        )

    def _call(self, method: str, fit: str, suffix: str, content: bytes = b"") -> bytes:
        return self._exchange(method, f"/v1/fits/{fit}{suffix}", fit, content)

    def _exchange(self, method: str, path: str, request_id: str, content: bytes = b"") -> bytes:
        invitation, own = self._insurer.invitation(), self._insurer.keys.load()
        nonce, peer = envelope.new_nonce(), invitation.card.keys
        url, subject = (self._insurer.settings.ttp_url or invitation.url).rstrip("/"), f"{method} {path}"
        headers = {
            "Authorization": f"Bearer {invitation.token}",
            "Content-Type": envelope.MEDIA_TYPE,
            "X-Request-ID": request_id,
        }
        try:
            http = self._http = self._http or self._connect()
            body = envelope.seal(content, own, peer, "to-ttp", subject, nonce)
            response = http.request(method, url + path, content=body, headers=headers)
        except (httpx.HTTPError, ssl.SSLError, OSError) as error:
            # The next attempt reads the certificates again, in case they were renewed.
            self._http = None
            raise UnavailableError(f"{url} does not answer ({type(error).__name__}: {error})") from None
        if response.status_code in _PASSING or response.status_code >= 500:
            raise UnavailableError(_detail(response))
        if response.status_code == 413 and response.headers.get("content-type") != "application/problem+json":
            raise UnavailableError(
                f"a proxy before it refuses a body of {len(body):,} bytes. Raise its limit, which in nginx is "
                "client_max_body_size."
            )
        if response.status_code == 404 and _detail(response) == _NO_ROUTE:
            raise _NoRouteError(_NO_ROUTE)
        if response.status_code != 200:
            raise InputError(_detail(response))
        try:
            header, answer = envelope.unseal(response.content, own, peer, "to-insurer", subject)
        except envelope.EnvelopeError as error:
            raise UnavailableError(f"its answer was refused. {error}") from None
        if header.nonce != nonce:
            raise UnavailableError("its answer was refused, as a replay of an earlier one.")
        if header.sender_key != peer[0].id:
            self._insurer.retire_older_keys(header.sender_key)
        return answer

    def close(self) -> None:
        if self._http:
            self._http.close()

    def terms(self, attribute_set: str, release_epsilon: float | None = None, level: str | None = None) -> Terms:
        enquiry = Enquiry(release_epsilon=release_epsilon, level=level).pack()
        try:
            return Terms.unpack(self._exchange("POST", f"/v1/terms/{attribute_set}", attribute_set, enquiry))
        except _NoRouteError:
            return FIRST_TERMS

    def part_size(self, attribute_set: str, size: int) -> int:
        """The largest that gets through to the TTP, found before the fit is opened and spends anything."""
        if self.terms(attribute_set) is FIRST_TERMS:
            return _PART_SIZES[1]
        for part in _PART_SIZES:
            enquiry = Enquiry(padding=np.zeros(min(part, size), np.uint8)).pack()
            try:
                self._exchange("POST", f"/v1/terms/{attribute_set}", attribute_set, enquiry)
            except UnavailableError:
                # A proxy may also just hang up on a large body.
                if part == _PART_SIZES[-1]:
                    raise
            else:
                break
        return part

    def withdraw(self, fit: str) -> None:
        try:
            self._call("POST", fit, "/withdrawal")
        except _NoRouteError:
            self.confirm(fit)

    def open_fit(self, fit: str, manifest: Manifest) -> FitState:
        return FitState.unpack(self._call("PUT", fit, "", manifest.pack()))

    def send_part(self, fit: str, number: int, content: bytes) -> None:
        self._call("PUT", fit, f"/parts/{number}", content)

    def fetch(self, fit: str, parts: int) -> Delivery:
        return Delivery.unpack(b"".join(self._call("POST", fit, f"/delivery/{number}") for number in range(parts)))

    def confirm(self, fit: str) -> None:
        self._call("POST", fit, "/receipt")

    def price(self, fit: str, design: Design) -> Prices:
        return Prices.unpack(self._call("POST", fit, "/prices", design.pack()))
