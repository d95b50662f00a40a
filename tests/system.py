"""Both services as real processes, and short ways to drive them."""

import io
import json
import os
import subprocess
import sys
import time
import uuid
from pathlib import Path

import httpx
import numpy as np
import polars as pl

from benchmarks.harness import as_parquet
from fairpremium import CustodianClient, InsurerClient
from insurer_service.party import Insurer
from insurer_service.settings import InsurerSettings
from shared.security.certificates import client_context
from ttp_service.party import Ttp
from ttp_service.settings import TtpSettings

ROOT = Path(__file__).parents[1]
SPEC = {"id": "id", "response": "claims", "exposure": "years", "family": "poisson", "features": ["age", "region"]}


def small_book(rows=3000, seed=0):
    generator = np.random.default_rng(seed)
    age, region = generator.integers(18, 80, rows), generator.choice(["north", "south", "east"], rows)
    female = generator.random(rows) < np.where(region == "north", 0.75, 0.35)
    years = generator.uniform(0.3, 1, rows).round(3)
    claims = generator.poisson(years * np.exp(0.01 * (40 - age) + 0.5 * female + 0.2 * (region == "east") - 0.5))
    return pl.DataFrame(
        {
            "id": [f"P{seed}-{number:06}" for number in range(rows)],
            "age": age,
            "region": region,
            "sex": np.where(female, "female", "male"),
            "years": years,
            "claims": claims,
            "amount": generator.gamma(2 * claims, np.where(female, 400, 550)).round(2),
        }
    )


def csv(content):
    return pl.read_csv(io.BytesIO(content), infer_schema_length=None)


def cli(*arguments, status=0, environment=None, stdin=None):
    command = [sys.executable, "-m", "fairpremium", *map(str, arguments)]
    done = subprocess.run(
        command, input=stdin, capture_output=True, text=True, env={**os.environ, **(environment or {})}, timeout=300
    )
    assert done.returncode == status, done.stderr
    return done


def eventually(check, seconds=90, pause=0.02):
    deadline = time.monotonic() + seconds
    while not (found := check()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(pause)
    return found


class System:
    """The users' side of two running services."""

    def __init__(self, connection_file):
        self.file, self.dir = connection_file, connection_file.parent
        self.connection = json.loads(connection_file.read_text())
        self.custodian = CustodianClient.from_connection(connection_file)
        self.actuary = InsurerClient.from_connection(connection_file)

    @property
    def ttp(self):
        return Ttp(TtpSettings(dir=self.dir / "ttp"))

    @property
    def insurer(self):
        return Insurer(InsurerSettings(dir=self.dir / "insurer", ttp_url=self.connection["ttp_url"]))

    def http(self, party, role=None, token=None):
        """A plain client, with the role's token or the given one."""
        files = ["ca_file", "custodian_cert_file", "custodian_key_file"][: 3 if party == "ttp" else 1]
        token = self.connection[f"{role}_token"] if role else token
        return httpx.Client(
            base_url=self.connection[f"{party}_url"],
            headers={"Authorization": f"Bearer {token}"} if token else {},
            verify=client_context(*(self.dir / self.connection[file] for file in files)),
            trust_env=False,
            timeout=60,
        )

    def attributes(self, frame, name=None, **sensitive):
        """Uploads the `sex` column, with no noise unless the caller says otherwise."""
        spec = {"id": "id", "column": "sex", "keep_probability": 1, **sensitive}
        spec = {key: value for key, value in spec.items() if value is not None}
        return self.custodian.upload(name or uuid.uuid4().hex, as_parquet(frame.select("id", "sex")), spec)

    def portfolio(self, frame):
        return self.actuary.upload(as_parquet(frame.drop("sex", strict=False))).id

    def start(self, frame, attribute_set=None, **spec):
        return self.actuary.fit(self.portfolio(frame), attribute_set or self.attributes(frame).name, {**SPEC, **spec})

    def ready(self, model):
        return self.actuary.wait(model.id, timeout=240)

    def fit(self, frame, attribute_set=None, **spec):
        return self.ready(self.start(frame, attribute_set, **spec))

    def prices(self, model):
        return csv(self.actuary.prices(model.id))

    def spent(self, name):
        return next(each["fits_spent"] for each in self.custodian.attribute_sets() if each["name"] == name)


def warned(model, *words):
    return any(all(word in warning for word in words) for warning in model.summary["warnings"])
