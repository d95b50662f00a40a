"""Runs npm's oidc-provider, a certified OpenID Connect provider, on loopback. It needs Node.js."""

import json
import re
import shutil
import subprocess
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import httpx
from cryptography.hazmat.primitives.asymmetric import rsa
from jwt.algorithms import RSAAlgorithm

from scripts.ports import free_port

AUDIENCE = "https://fairpremium.example"
_START_SECONDS = 60


def install(directory: Path) -> Path:
    for name in ("package.json", "package-lock.json", "serve.js"):
        shutil.copy(Path(__file__).parent / name, directory)
    subprocess.run(["npm", "ci", "--ignore-scripts", "--no-audit", "--no-fund", "--silent"], cwd=directory, check=True)
    return directory


def new_key() -> dict[str, Any]:
    """Return a private key, as a JWK."""
    key = RSAAlgorithm.to_jwk(rsa.generate_private_key(65537, 2048), as_dict=True)
    return {name: value for name, value in key.items() if name != "key_ops"} | {"kid": uuid.uuid4().hex}


class Provider:
    def __init__(self, installed: Path, people: dict[str, dict[str, Any]], keys: list[dict[str, Any]] | None = None):
        """`people` has each subject's extra claims. The first of the `keys` signs."""
        self._installed, self._people, self._port = installed, people, free_port()
        self.issuer = f"http://127.0.0.1:{self._port}"
        self._http = httpx.Client(base_url=self.issuer, trust_env=False, timeout=30)
        self.start(keys or [new_key()])

    def start(self, keys: list[dict[str, Any]]) -> None:
        self.keys = keys
        settings = json.dumps({"port": self._port, "keys": keys, "people": self._people})
        with (self._installed / f"{self._port}.log").open("ab") as log:
            command = ["node", "serve.js", settings]
            self._process = subprocess.Popen(
                command, cwd=self._installed, stdin=subprocess.PIPE, stdout=log, stderr=log
            )
        deadline = time.monotonic() + _START_SECONDS
        while self._process.poll() is None and time.monotonic() < deadline:
            with suppress(httpx.TransportError):
                self.fetches()
                return
            time.sleep(0.05)
        raise RuntimeError((self._installed / f"{self._port}.log").read_text())

    def stop(self) -> None:
        with self._process:
            self._process.kill()

    def fetches(self) -> int:
        """Count the requests for its keys and its description, since it last started."""
        return int(self._http.get("/fetches").json()["fetches"])

    def token(self, subject: str, resource: str = AUDIENCE) -> str:
        form = {"grant_type": "client_credentials", "resource": resource, "scope": "api"}
        return str(self._http.post("/token", data=form, auth=(subject, "secret")).json()["access_token"])

    def confirm_in_browser(self, address: str, subject: str) -> None:
        """Submit each of the provider's forms in turn, as the person would."""
        with httpx.Client(follow_redirects=True, trust_env=False, timeout=30) as browser:
            page = browser.get(address)
            for _ in range(6):
                if "Sign-in Success" in page.text:
                    return
                fields = dict(re.findall(r'type="hidden" name="(\w+)" value="([^"]*)"', page.text))
                action = re.findall(r'<form[^>]* action="([^"]+)"', page.text)[0]
                page = browser.post(page.url.join(action), data=fields | {"login": subject, "password": "any"})
        raise RuntimeError(page.text)
