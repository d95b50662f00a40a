"""Whether a set is exact or private, and what its custodian is told of that."""

import time

import numpy as np
import sqlalchemy as sa

from shared.errors import ConflictError, ForbiddenError, InputError, listing, quoted
from shared.tables.text import level_key
from ttp_service import audit_log
from ttp_service.custody.attributes import RARE_PEOPLE, AttributeSet
from ttp_service.custody.spec import EXACT_SET
from ttp_service.party import Ttp
from ttp_service.release.accounting import chance_of_telling, epsilon_of, units_of
from ttp_service.schema import attribute_sets, releases

_REMEDY = "To prevent that, give it a release_epsilon, which makes it private."
_LARGE_EPSILON = 10
_DATA_EDGES = (
    "The bands of this private set have edges that are exact quantiles of its own data. One person's value can have "
    "moved an edge, and with it the band of many others, which the release ε does not cover. For the full promise, "
    "the custodian makes a new private set, with `edges` or `quantiles`."
)
# In the ledger, where a fit has the hash of its request.
_EDGES = "edges"


def weak_promise(content: AttributeSet, epsilon: float) -> list[str]:
    """Warn of a private set that protects less than it seems to. The insurer is told too, so no value is read."""
    warnings = [_DATA_EDGES] * any(each.edges and each.edge_source == "data" for each in content.attributes)
    if epsilon > _LARGE_EPSILON:
        warnings.append(
            f"The set's release ε of {epsilon:g} is so large that it protects little: an insurer that cheats could "
            f"tell a person's two stored values apart up to {chance_of_telling(epsilon):.0%} of the time."
        )
    return warnings


def check_cap(ttp: Ttp, epsilon: float) -> None:
    if (cap := ttp.settings.max_release_epsilon) is not None and epsilon > cap:
        raise ForbiddenError(
            f"This TTP allows a release_epsilon of at most {cap:g}, not {epsilon:g}, so nothing was changed. "
            "Its operator sets that limit, as MAX_RELEASE_EPSILON."
        )


def charge_for_edges(
    ttp: Ttp, connection: sa.Connection, actor: audit_log.Actor, set_id: str, name: str, units: int, epsilon: float
) -> list[str]:
    """Enter a new set's private quantiles in its ledger, and return what the custodian is told."""
    entry = {"attribute_set": set_id, "sha256": _EDGES, "fit": _EDGES, "units": units, "created_at": time.time()}
    connection.execute(releases.insert().values(entry))
    spent = round(epsilon_of(units), 4)
    audit_log.record(ttp, connection, actor, "release spent", fit=_EDGES, set=name, epsilon=spent, units=units)
    return [
        f"Choosing the quantiles privately has spent ε = {spent:.2g} of {epsilon:g}, which leaves "
        f"{epsilon_of(units_of(epsilon) - units):.3g} for fits. Fixed `edges` cost nothing."
    ]


def warnings_for(content: AttributeSet, *, is_private: bool, is_new: bool) -> list[str]:
    if (first := content.attributes[0]).names:
        hidden = (
            "only its randomization protects them" if first.keep_probability != 1 else "that class is not randomized"
        )
        reading = f"{EXACT_SET} an insurer that cheats can read the class of every person's name, and {hidden}."
        return [f"{reading} {_REMEDY}"] * (not is_private)
    holds_truth = bool((channel := content.channel) and channel.keep_probability == 1)
    if is_private:
        trusted = (
            "With a keep probability of 1 the TTP stores true values. The release ε protects them from the insurer."
        )
        return [trusted] * holds_truth
    if holds_truth:
        return [
            "With a keep probability of 1 the TTP stores true values, and there is no ε guarantee.",
            f"{EXACT_SET} an insurer that cheats can read every person's TRUE value, with two fits. {_REMEDY}",
        ]
    reading = (
        f"{EXACT_SET} an insurer that cheats can read every stored value, and only their randomization protects people."
    )
    return [f"{reading} {_REMEDY}"] * is_new


def _rare_levels(content: AttributeSet) -> list[str]:
    """Those that fewer than a few people have, as far as the stored values can show."""
    if content.attributes[0].names:
        # The levels are those of the tables, and owe nothing to anyone in the set.
        return []
    sizes = [len(attribute.levels) for attribute in content.attributes]
    rare: list[str] = []
    by_column = np.unravel_index(content.reported[content.reported >= 0], sizes)
    for attribute, values in zip(content.attributes, by_column, strict=True):
        counts = np.bincount(values, minlength=len(attribute.levels)).astype(float)
        if attribute.noise is not None:
            counts = np.linalg.solve(attribute.noise, counts)
        few = (level for level, count in zip(attribute.levels, counts, strict=True) if count < RARE_PEOPLE)
        rare += [] if attribute.edges else few
    return rare


def make_private(
    ttp: Ttp,
    connection: sa.Connection,
    actor: audit_log.Actor,
    row: sa.RowMapping,
    content: AttributeSet,
    epsilon: float,
    named: list[str],
) -> list[str]:
    """Returns warnings. `named` are the levels that the custodian has declared public."""
    if (before := row["release_epsilon"]) is not None:
        if epsilon > before:
            raise ConflictError(f"The set's release ε is {before:g}. Only the TTP's operator can raise it.")
        return [f"The set's release ε is {before:g}, and stays so."] * (epsilon < before)
    check_cap(ttp, epsilon)
    if rare := [quoted(level) for level in _rare_levels(content) if level_key(level) not in map(level_key, named)]:
        raise InputError(
            f"Fewer than {RARE_PEOPLE} people seem to have the rare level {listing(rare)}, and the insurer sees a "
            "private set's level names. Start a new set without it, or list it under `levels` to publish it all the "
            "same."
        )
    connection.execute(attribute_sets.update().where(attribute_sets.c.id == row["id"]).values(release_epsilon=epsilon))
    audit_log.record(
        ttp, connection, actor, "set made private", insurer=row["insurer"], set=row["name"], epsilon=epsilon
    )
    return [
        f"The set is now private, for good. Earlier fits are not covered: what its {row['fits_spent']} fits as an "
        "exact set have released stays released."
    ]
