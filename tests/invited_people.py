"""Invitations, and a client that has no more than a person's browser does."""

import httpx

from shared.security.certificates import client_context
from ttp_service.custody import catalogue, store

QUESTION = {"column": "sex", "levels": ["male", "female"], "keep_probability": 0.8}
NOTICE = "Acme Insurance asks this, to test that its prices are fair."


def links_for(system, name, ids, spec=None, notice=NOTICE, **more):
    issued = system.custodian.invite(name, ids, QUESTION | (spec or {}), notice, **more)
    return [each["link"] for each in issued["invitations"]]


def browser_like(system):
    return httpx.Client(verify=client_context(system.dir / system.connection["ca_file"]), trust_env=False, timeout=60)


def entry_of(system, name):
    return next(each for each in system.custodian.attribute_sets() if each["name"] == name)


def stored_set(system, name):
    ttp = system.ttp
    with ttp.database.read() as connection:
        return store.load(ttp, connection, catalogue.get_row(connection, "insurer", name)["id"])


def stored_levels(system, name):
    content = stored_set(system, name)
    return sorted(content.levels[code] for code in content.reported if code >= 0)
