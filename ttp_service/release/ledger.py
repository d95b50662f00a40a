"""What each private set has spent, and every draw of noise: steps 4 and 5 of the argument."""

import time
from collections.abc import Callable
from typing import Protocol

import numpy as np
import sqlalchemy as sa

from shared.errors import ConflictError, ForbiddenError, RefusedFitError, quoted
from shared.messages import REPEAT, Delivery, FitRequest, Release, ReleaseBudget
from shared.records import Counts, Record
from shared.storage.jobs import Job
from ttp_service import audit_log
from ttp_service.custody import catalogue
from ttp_service.custody.public_facts import cautions_for
from ttp_service.party import Ttp
from ttp_service.release.accounting import epsilon_of, units_of
from ttp_service.release.mechanism import Integers
from ttp_service.schema import attribute_sets, releases

DEFAULT_EPSILON = 1.0
# A remainder below this would buy only noise.
_SMALLEST_EPSILON = 0.005
_SET_CHANGED = (
    "The fit was interrupted, and the attribute set has since had an upload or an erasure, or a response. Its sums "
    "would mix two states of the set, so it cannot finish, and its ε is spent. Change the spec's seed to fit again."
)


class Account(Protocol):
    """One fit's place in the ledger."""

    @property
    def units(self) -> int: ...

    def draw_once(self, number: int, parts: int, shape: tuple[int, ...], draw: Callable[[], Integers]) -> Integers: ...


class _Draw(Record):
    parts: int
    sums: Counts
    # Whether the fit centres its residuals within levels. Those stored in format 2 did not.
    within_levels: bool = False
    # The state of the set that the sums are of. Format 2 did not record it.
    state: int | None = None


def _shown(units: int) -> float:
    return round(epsilon_of(units), 4)


def _spent(connection: sa.Connection, set_id: str) -> int:
    return int(
        connection.scalar(sa.select(sa.func.sum(releases.c.units)).where(releases.c.attribute_set == set_id)) or 0
    )


def _left(connection: sa.Connection, row: sa.RowMapping) -> int:
    return units_of(row["release_epsilon"]) - _spent(connection, row["id"])


def _cost(left: int, epsilon: float | None, parts: int = 1, parts_to_go: int = 1) -> int:
    """For one of `parts` fits that share an ε. Nothing, if what is left does not cover those still to go."""
    units = units_of(epsilon or DEFAULT_EPSILON) // parts
    if epsilon is None:
        units = min(units, left // parts_to_go)
    return units if units * parts_to_go <= left and units * parts >= units_of(_SMALLEST_EPSILON) else 0


def statement(connection: sa.Connection, row: sa.RowMapping, epsilon: float | None = None) -> ReleaseBudget:
    """With what a fit at this ε would cost."""
    left = _left(connection, row)
    units = _cost(left, epsilon)
    return ReleaseBudget(
        release_epsilon=row["release_epsilon"],
        spent=_shown(_spent(connection, row["id"])),
        left=_shown(left),
        fit_epsilon=_shown(units) if units else None,
        left_after_fit=_shown(left - units),
        fits_left=left // units if units else 0,
    )


def raise_budget(ttp: Ttp, actor: audit_log.Actor, insurer: str, name: str, epsilon: float) -> sa.RowMapping:
    with ttp.database.write(catalogue.lock_name(insurer, name)) as connection:
        row = catalogue.get_row(connection, insurer, name)
        if (before := row["release_epsilon"]) is None:
            raise ConflictError(f"The attribute set {quoted(name)} is exact. Its custodian can make it private.")
        if epsilon < before:
            raise ConflictError(f"The set's release ε is {before:g}, and can only be raised.")
        connection.execute(
            attribute_sets.update().where(attribute_sets.c.id == row["id"]).values(release_epsilon=epsilon)
        )
        audit_log.record(
            ttp, connection, actor, "release budget raised", insurer=insurer, set=name, before=before, after=epsilon
        )
        return catalogue.get_row(connection, insurer, name)


class StoredAccount:
    """A fit is known by the hash of its request, so a repeat finds the first one's spending and draws."""

    def __init__(self, ttp: Ttp, row: sa.RowMapping, job: Job, sha256: str, request: FitRequest) -> None:
        self._ttp, self._set, self._job, self._fit, self._sha256 = ttp, row, job, job.id, sha256
        # That of the values which this attempt has read. Whoever opens the set fills it in.
        self.state: int | None = None
        self._epsilon, self._sharing = request.options.release_epsilon, request.release_sharing
        with ttp.database.read() as connection:
            self.units, self._paid_by = self._price(connection)
            first = ttp.blobs.find(connection, self._draw_name(1))
        # Stored sums answer the queries that were asked then, so a repeat must ask the same ones.
        self.within_levels = first is None or _Draw.unpack(first).within_levels

    def _draw_name(self, number: int) -> str:
        return f"sets/{self._set['id']}/releases/{self._sha256}/{number}"

    def _price(self, connection: sa.Connection) -> tuple[int, str | None]:
        """The fit's cost, and the fit that has paid it, if any has."""
        row = catalogue.row_by_id(connection, self._set["id"])
        same = releases.select().where(releases.c.attribute_set == row["id"], releases.c.sha256 == self._sha256)
        if earlier := connection.execute(same).first():
            return earlier.units, earlier.fit
        left = _left(connection, row)
        if not (units := _cost(left, self._epsilon, *self._sharing)):
            smaller = "Ask for a smaller fit.release_epsilon. " if _cost(left, None) else ""
            raise ForbiddenError(
                f"The release budget of the attribute set {quoted(row['name'])} does not cover this fit: ε = "
                f"{_shown(left):g} is left of {row['release_epsilon']:g}. {smaller}"
                "Only the TTP's operator can raise it."
            )
        return units, None

    def _spend(self, connection: sa.Connection) -> None:
        values = {"attribute_set": self._set["id"], "sha256": self._sha256, "fit": self._fit, "units": self.units}
        connection.execute(releases.insert().values(**values, created_at=time.time()))
        details = {"set": self._set["name"], "epsilon": _shown(self.units), "units": self.units}
        audit_log.record(self._ttp, connection, "worker", "release spent", fit=self._fit, **details)
        self._paid_by = self._fit

    def _has_changed_since_paying(self, connection: sa.Connection) -> bool:
        """For draws that do not record their state, the audit log tells."""
        has_paid = False
        for entry in audit_log.entries(connection):
            has_paid |= entry["action"] == "release spent" and entry["fit"] == self._paid_by
            is_of_set = (entry.get("insurer"), entry.get("set")) == (self._set["insurer"], self._set["name"])
            if has_paid and is_of_set and entry["action"] in ("people added", "people erased", "people invited"):
                return True
        return False

    def _check_same_state(self, connection: sa.Connection, number: int) -> None:
        """A new sum must be of the same people as the one before it."""
        if number == 1:
            return
        state = _Draw.unpack(self._ttp.blobs.get(connection, self._draw_name(number - 1))).state
        has_changed = self._has_changed_since_paying(connection) if state is None else state != self.state
        if has_changed:
            raise ConflictError(_SET_CHANGED)

    def draw_once(self, number: int, parts: int, shape: tuple[int, ...], draw: Callable[[], Integers]) -> Integers:
        """The stored draw, or a new one, which is stored before it is returned. A withdrawn fit gets neither."""
        ttp, name = self._ttp, self._draw_name(number)
        with self._job.working(catalogue.lock_name(self._set["insurer"], self._set["name"])) as connection:
            # Priced again under the lock, since another replica may have spent in the meantime.
            self.units, self._paid_by = self._price(connection)
            if stored := ttp.blobs.find(connection, name):
                found = _Draw.unpack(stored)
            else:
                self._check_same_state(connection, number)
                found = _Draw(parts=parts, sums=draw(), within_levels=self.within_levels, state=self.state)
                ttp.blobs.put(connection, name, found.pack())
            if self._paid_by is None:
                self._spend(connection)
        # Otherwise the parts of two versions' draws could add up to more than was paid.
        if (found.parts, found.sums.shape, found.within_levels) != (parts, shape, self.within_levels):
            raise ConflictError("Another version of the TTP made this fit. Change the spec's seed to make a new one.")
        return np.asarray(found.sums, np.int64)

    def delivered(self, fit: Callable[[], Delivery]) -> Delivery:
        """Runs the fit, and adds what it has cost to its answer."""
        try:
            delivery = fit()
        except RefusedFitError as error:
            if not self._is_repeat:
                raise
            raise RefusedFitError(f"{error} {REPEAT}", error.columns) from None
        parts = self._sharing[0]
        release = Release(epsilon=_shown(self.units * parts), shared_by=parts, is_repeat=self._is_repeat)
        added = {"release": release, "warnings": [*delivery.result.warnings, *cautions_for(self._ttp, self._set)]}
        return Delivery(result=delivery.result.model_copy(update=added), prices=delivery.prices)

    @property
    def _is_repeat(self) -> bool:
        return self._paid_by not in (None, self._fit)
