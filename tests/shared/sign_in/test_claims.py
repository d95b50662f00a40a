import pytest
from pydantic import ValidationError

from insurer_service.settings import InsurerSettings
from shared.errors import ForbiddenError
from shared.sign_in.roles import callers_in
from tests.system import cli

PROVIDER = {"oidc_issuer": "https://login.example", "oidc_audience": "prices"}


def callers(claims, **settings):
    return callers_in({"iss": "https://login.example", "sub": "7", **claims}, InsurerSettings(dir=".", **settings))


@pytest.mark.parametrize(
    ("claim", "claims", "roles"),
    [
        ("roles", {"roles": ["quote", 3, "actuary"]}, ["actuary", "quote"]),
        ("roles", {"roles": "metrics"}, ["metrics"]),
        ("scope", {"scope": "openid quote"}, ["quote"]),
        ("realm_access.roles", {"realm_access": {"roles": ["quote"]}}, ["quote"]),
        ("https://acme.example/roles", {"https://acme.example/roles": ["quote"]}, ["quote"]),
    ],
)
def test_roles_are_read_as_providers_write_them(claim, claims, roles):
    assert [caller.role for caller in callers(claims, oidc_roles_claim=claim)] == roles


@pytest.mark.parametrize("roles", [None, [], "not an actuary", {"actuary": True}, ["operator"], [["actuary"]]])
def test_anything_else_gives_no_role(roles):
    with pytest.raises(ForbiddenError):
        callers({"roles": roles})


def test_a_token_without_the_persons_claim_names_nobody_and_keeps_its_id():
    (named,), (unnamed,) = (
        callers({"roles": "quote", **each}, oidc_person_claim="email") for each in ({"email": "a@b"}, {})
    )
    assert (named.person, unnamed.person) == ("a@b", None)
    assert named.token_id == unnamed.token_id != callers({"roles": "quote", "sub": "8"})[0].token_id


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"oidc_issuer": "https://login.example"}, "set both"),
        (PROVIDER | {"oidc_issuer": "http://login.example"}, "must start with https"),
        (PROVIDER | {"oidc_role_map": {"pricing": "actuarry"}}, "did you mean 'actuary'"),
    ],
)
def test_unsafe_or_incomplete_settings_are_refused(settings, message):
    with pytest.raises(ValidationError, match=message):
        InsurerSettings(dir=".", **settings)


def test_a_role_map_that_is_no_json_gets_a_plain_error(tmp_path):
    done = cli("insurer", "init", "--dir", tmp_path, status=2, environment={"FAIRPREMIUM_INSURER_OIDC_ROLE_MAP": "a=b"})
    assert "must be JSON" in done.stderr and "Traceback" not in done.stderr
