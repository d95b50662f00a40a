"""Named people at the insurer service, and models for them to promote."""

import uuid
from datetime import UTC, datetime, timedelta

from fairpremium import InsurerClient
from shared.storage import tokens

POLICY = {"age": 34, "region": "north"}


def person_at(system, person, url=None):
    with system.insurer.database.write() as connection:
        _, token = tokens.issue(connection, "actuary", person=person)
    return InsurerClient(url or system.connection["insurer_url"], token, ca_file=system.dir / "ca.pem")


def repricings(system, model, count):
    """Return the ids of models whose prices differ a little."""
    shares = [0.5 + number / 100 for number in range(count)]
    started = [system.actuary.reprice(model.id, {"distribution": {"female": p, "male": 1 - p}}) for p in shares]
    return [system.ready(each).id for each in started]


def new_name():
    return uuid.uuid4().hex


def from_now(**span):
    return datetime.now(UTC) + timedelta(**span)


def has(warnings, *words):
    return any(all(word in warning for word in words) for warning in warnings)
