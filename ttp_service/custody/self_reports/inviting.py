"""Invites people to a set, which it creates if need be."""

import time
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
import sqlalchemy as sa
from pydantic import BeforeValidator, ConfigDict, Field, model_validator

from shared import limits
from shared.errors import ConflictError, InputError, counted, listing, quoted
from shared.options import Options
from shared.records import Flags
from shared.security.pseudonyms import SIZE, look_up, people
from shared.storage.tokens import Caller, digest
from shared.tables.text import find_level, key_for
from ttp_service import audit_log, schema
from ttp_service.custody import privacy, retention, store
from ttp_service.custody.attributes import Attribute, AttributeSet, check_same_noise, noise_matrix
from ttp_service.custody.catalogue import find_row, get_row, lock_name
from ttp_service.custody.invited import Invited, Status, in_batches
from ttp_service.custody.self_reports import links
from ttp_service.custody.self_reports.notice import Notice, Texts, blob_name
from ttp_service.custody.spec import RetentionDays, Sensitive
from ttp_service.party import Ttp


def _as_sensitive(given: Any) -> Any:
    """There is no file, so the spec need not name its columns."""
    if not isinstance(given, dict):
        return given
    return {"column": "attribute"} | {key: value for key, value in given.items() if key not in ("id", "input")}


class Invitations(Options):
    model_config = ConfigDict(coerce_numbers_to_str=True)

    ids: list[Annotated[str, Field(pattern=r"\S")]] = Field(
        min_length=1, max_length=limits.INVITATIONS, examples=[["10482"]]
    )
    spec: Annotated[Sensitive, BeforeValidator(_as_sensitive)] = Field(
        description="The keys of [sensitive], with `levels` and a keep probability or an ε.",
        examples=[{"column": "sex", "levels": ["female", "male"], "keep_probability": 0.8}],
    )
    notice: str = Field(pattern=r"\S", max_length=10_000, description="Who is asking and why, as plain text.")
    texts: Texts = Field(Texts(), description="Replaces the page's wording, such as for another language.")
    valid_days: float = Field(30, gt=0, le=366, description="How long the links can be used to answer.")
    retention_days: RetentionDays | None = Field(None, description="Gives the set a retention period.")

    @model_validator(mode="after")
    def _can_be_asked(self) -> Self:
        spec = self.spec
        if not spec.levels or not 2 <= len(spec.levels) <= limits.SENSITIVE_LEVELS:
            raise ValueError(f"spec.levels must list the choices, from 2 to {limits.SENSITIVE_LEVELS}")
        if len(set(map(key_for(spec.levels), spec.levels))) < len(spec.levels):
            raise ValueError("spec.levels lists a choice twice")
        if spec.confusion or spec.quantiles or spec.edges or spec.is_from_names or spec.keep_probability == "unknown":
            raise ValueError("a question takes a keep_probability or an epsilon, and no confusion, bands or names")
        if unknown := [quoted(level) for level in self.texts.labels if find_level(level, spec.levels) is None]:
            raise ValueError(f"texts.labels has {listing(unknown)}, which is not among the levels")
        if find_level(self.texts.decline, spec.levels) is not None:
            raise ValueError(f"the page always offers {quoted(self.texts.decline)}, so leave it out of the levels")
        return self


class Issued(NamedTuple):
    # One for each id.
    tokens: list[str]
    notice: str
    expires_at: float
    warnings: list[str]


def _attribute(spec: Sensitive, levels: list[str]) -> Attribute:
    return Attribute(levels=levels, noise=noise_matrix(spec, levels), drawn_here=False)


def _create_set(ttp: Ttp, connection: sa.Connection, caller: Caller, name: str, spec: Sensitive) -> None:
    if spec.release_epsilon:
        privacy.check_cap(ttp, spec.release_epsilon)
    levels = spec.levels or []
    attribute = _attribute(spec, sorted(levels, key=key_for(levels)))
    empty = AttributeSet(
        attributes=[attribute], pseudonyms=np.empty((0, SIZE), np.uint8), reported=np.empty(0, np.int8)
    )
    set_id = store.create_row(connection, caller.insurer, name, spec.release_epsilon)
    store.save_uploaded(ttp, connection, set_id, empty, 0)


def _levels_as_stored(content: AttributeSet, spec: Sensitive) -> list[str]:
    """Return the spec's levels in the set's spelling. The question must have the set's own levels and noise."""
    attribute, *others = content.attributes
    if others or attribute.names or attribute.edges:
        raise ConflictError("Only a set of one attribute, with no bands and no names, can take people's own answers.")
    positions = [find_level(level, attribute.levels) for level in spec.levels or []]
    if len(positions) != len(attribute.levels) or set(positions) != set(range(len(attribute.levels))):
        known = listing(map(quoted, attribute.levels), most=20)
        raise InputError(f"The attribute set has the levels {known}, which cannot change.")
    check_same_noise([attribute], [_attribute(spec, attribute.levels)])
    return [attribute.levels[position] for position in positions if position is not None]


def _newly_invited(invited: Invited, set_id: str, persons: list[str], is_uploaded: Flags) -> list[dict[str, str]]:
    """Return the rows of those who are invited for the first time."""
    known = invited.rows_of(persons)
    return [
        {"attribute_set": set_id, "person": person, "status": Status.UPLOADED if uploaded else Status.WAITING}
        for person, uploaded in zip(persons, is_uploaded, strict=True)
        if person not in known
    ]


def _replace_links(
    connection: sa.Connection, set_id: str, persons: list[str], notice: str, expires_at: float
) -> list[str]:
    """An earlier link can no longer answer, but it can still withdraw."""
    table, tokens = schema.links, [links.new_token() for _ in persons]
    for batch in in_batches(persons):
        earlier = table.update().where(table.c.attribute_set == set_id, table.c.person.in_(batch))
        connection.execute(earlier.values(expires_at=0))
    common = {"attribute_set": set_id, "notice": notice, "expires_at": expires_at}
    rows = [common | {"sha256": digest(own), "person": person} for own, person in zip(tokens, persons, strict=True)]
    connection.execute(table.insert(), rows)
    return tokens


def invite(ttp: Ttp, caller: Caller, name: str, asked: Invitations) -> Issued:
    spec, expires_at = asked.spec, time.time() + asked.valid_days * retention.DAY
    pseudonyms = store.pseudonyms_for(ttp, caller, store.typed_ids(asked.ids))
    first, person_of_id = people(pseudonyms)
    warnings: list[str] = []
    with ttp.database.write(lock_name(caller.insurer, name)) as connection:
        is_new = find_row(connection, caller.insurer, name) is None
        if is_new:
            _create_set(ttp, connection, caller, name, spec)
        row = get_row(connection, caller.insurer, name)
        content = store.load_uploaded(ttp, connection, row["id"])
        levels = _levels_as_stored(content, spec)
        if spec.release_epsilon:
            warnings += privacy.make_private(ttp, connection, caller, row, content, spec.release_epsilon, levels)
        if asked.retention_days:
            retention.set_period(ttp, connection, caller, row, asked.retention_days)
        if row["link_changes"] is None:
            sets = schema.attribute_sets
            connection.execute(sets.update().where(sets.c.id == row["id"]).values(link_changes=0))

        notice = Notice(
            text=asked.notice,
            texts=asked.texts,
            levels=levels,
            keep_probability=_keep_probability(content.attributes[0]),
            retention_days=asked.retention_days or row["retention_days"],
        )
        ttp.blobs.put(connection, blob_name(row["id"], notice.version), notice.model_dump_json().encode())
        invited = Invited(ttp, connection, row["id"])
        persons = invited.people_of(pseudonyms[first])
        is_uploaded = look_up(pseudonyms[first], content.pseudonyms) >= 0
        if new_rows := _newly_invited(invited, row["id"], persons, is_uploaded):
            connection.execute(schema.invited.insert(), new_rows)
        tokens = _replace_links(connection, row["id"], persons, notice.version, expires_at)
        details: dict[str, object] = {
            "insurer": caller.insurer,
            "set": name,
            "people": len(tokens),
            "notice": notice.version,
        }
        epsilon = row["release_epsilon"] or spec.release_epsilon
        details |= {"release_epsilon": epsilon} if is_new and epsilon else {}
        audit_log.record(ttp, connection, caller, "people invited", **details)

    if uploaded := sum(each["status"] == Status.UPLOADED for each in new_rows):
        people_were = counted(uploaded, "person was", "people were")
        warnings.append(f"{people_were} already in the set or erased from it. Their links can only withdraw.")
    warnings += privacy.warnings_for(content, is_private=bool(epsilon), is_new=is_new)
    warnings += privacy.weak_promise(content, epsilon) if epsilon else []
    return Issued([tokens[person] for person in person_of_id], notice.version, expires_at, warnings)


def _keep_probability(attribute: Attribute) -> float:
    """The matrix's own entry, since a mean of its diagonal could differ in the last digit."""
    assert attribute.noise is not None
    return float(attribute.noise[0, 0])
