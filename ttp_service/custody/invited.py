"""The people of a set who were invited to report their own value, and their answers.

Each answer is a small blob of its own, so storing one never rewrites the set. A person has a value either there or
among the uploaded ones, and their status says which. Callers that write hold the set's lock.
"""

from collections.abc import Iterator, Sequence
from enum import StrEnum
from typing import Any

import numpy as np
import sqlalchemy as sa
from cryptography.hazmat.primitives.ciphers.aead import AESSIV

from shared.records import Flags, Octets
from shared.security.pseudonyms import SIZE
from ttp_service.custody.attributes import AttributeSet
from ttp_service.party import Ttp
from ttp_service.schema import attribute_sets, invited

_NAMED_AT_ONCE = 5000


class Status(StrEnum):
    """Only someone who is WAITING can respond."""

    WAITING = "waiting"
    ANSWERED = "answered"
    DECLINED = "declined"
    WITHDREW = "withdrew"
    # The custodian has uploaded their value, which is their one draw.
    UPLOADED = "uploaded"
    # By the custodian, or at the end of the retention period.
    ERASED = "erased"


def in_batches(items: Sequence[str]) -> Iterator[Sequence[str]]:
    """A statement may name only so many values."""
    return (items[start : start + _NAMED_AT_ONCE] for start in range(0, len(items), _NAMED_AT_ONCE))


class Invited:
    """A *person* here is their pseudonym, encrypted, so that the database alone does not say who has answered."""

    def __init__(self, ttp: Ttp, connection: sa.Connection, set_id: str) -> None:
        self._ttp, self._connection, self._set_id = ttp, connection, set_id
        # AES-SIV gives one ciphertext for each pseudonym, so a person can be looked up.
        self._cipher = AESSIV(ttp.secret(f"invited/{set_id}"))
        self._of_set = invited.c.attribute_set == set_id
        self._answers = f"sets/{set_id}/answers"

    def people_of(self, pseudonyms: Octets) -> list[str]:
        return [self._cipher.encrypt(pseudonym.tobytes(), None).hex() for pseudonym in pseudonyms]

    def pseudonym_of(self, person: str) -> Octets:
        return np.frombuffer(self._cipher.decrypt(bytes.fromhex(person), None), np.uint8)

    def rows_of(self, people: Sequence[str]) -> dict[str, sa.Row[Any]]:
        """Return the rows of those who were invited."""
        queries = (invited.select().where(self._of_set, invited.c.person.in_(batch)) for batch in in_batches(people))
        return {row.person: row for query in queries for row in self._connection.execute(query)}

    def update(self, people: Sequence[str], **values: object) -> None:
        for batch in in_batches(people):
            self._connection.execute(invited.update().where(self._of_set, invited.c.person.in_(batch)).values(values))

    def count_change(self, records: int = 0) -> None:
        """Give the set a new state, and add to its number of values."""
        columns = attribute_sets.c
        values = {"link_changes": columns.link_changes + 1, "records": columns.records + records}
        self._connection.execute(attribute_sets.update().where(columns.id == self._set_id).values(values))

    def store_answer(self, person: str, level: int) -> None:
        content = self.pseudonym_of(person).tobytes() + bytes([level])
        self._ttp.blobs.put(self._connection, f"{self._answers}/{person}", content)
        self.count_change(records=1)

    def erase_answers(self, people: Sequence[str], status: Status) -> None:
        """All of `people` must have an answer."""
        for batch in in_batches(people):
            self._ttp.blobs.delete_each(self._connection, [f"{self._answers}/{person}" for person in batch])
        self.update(people, status=status)
        self.count_change(records=-len(people))

    def answered_before(self, time: float) -> list[str]:
        is_old = (invited.c.status == Status.ANSWERED) & (invited.c.responded_at <= time)
        return list(self._connection.scalars(sa.select(invited.c.person).where(self._of_set, is_old)))

    def take_over(self, pseudonyms: Octets) -> Flags:
        """Close the links of people who are being uploaded. Return who may be: those who have not begun to respond."""
        people = self.people_of(pseudonyms)
        rows = self.rows_of(people)
        untouched = {person for person, row in rows.items() if row.status == Status.WAITING and row.ticket is None}
        self.update(sorted(untouched), status=Status.UPLOADED)
        return np.array([person not in rows or person in untouched for person in people], bool)

    def joined_to(self, uploaded: AttributeSet, link_changes: int) -> AttributeSet:
        """Return the uploaded values with the answers after them."""
        content = b"".join(sorted(self._ttp.blobs.each_under(self._connection, self._answers)))
        answers = np.frombuffer(content, np.uint8).reshape(-1, SIZE + 1)
        return AttributeSet(
            attributes=uploaded.attributes,
            pseudonyms=np.vstack([uploaded.pseudonyms, answers[:, :SIZE]]),
            reported=np.concatenate([uploaded.reported, answers[:, SIZE].astype(np.int8)]),
            state=uploaded.state + link_changes,
        )
