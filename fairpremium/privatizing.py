"""Randomized response on the custodian's own machine, so that no true value ever leaves it."""

from typing import Any

import numpy as np
import polars as pl

from shared.errors import InputError
from shared.security.pseudonyms import people, pseudonymise
from shared.tables.labels import read_ids
from shared.tables.table import Table
from ttp_service.custody.attributes import privatize
from ttp_service.custody.spec import Sensitive
from ttp_service.numerics.channel import MISSING, Channel


def privatize_table(
    table: Table, id_column: str, specs: list[Sensitive]
) -> tuple[pl.DataFrame, list[dict[str, Any]], list[str]]:
    """One row a person; the [sensitive] sections that describe the result; and warnings."""
    if any(spec.privatized for spec in specs):
        raise InputError("The spec says that the values are already privatized.")
    ids = read_ids(table, id_column)
    # The key does not matter: these pseudonyms only group a person's rows.
    first, person = people(pseudonymise(ids, b""))
    budget = next((spec.release_epsilon for spec in specs if spec.release_epsilon), None)
    drawn = privatize(table, specs, person, is_private=budget is not None)
    kept = drawn.reported[0] != MISSING
    columns, sections = {id_column: ids.gather(first[kept])}, []
    for spec, attribute, reported in zip(specs, drawn.attributes, drawn.reported, strict=True):
        assert attribute.noise is not None
        levels = attribute.private_levels if budget else attribute.levels
        columns[spec.column] = pl.Series(np.array(levels)[reported[kept]])
        noise = (
            {"confusion": spec.confusion}
            if spec.confusion
            else {"keep_probability": Channel(attribute.noise).keep_probability}
        )
        sections.append({"column": spec.column, "privatized": True, **noise, "levels": levels})
        sections[-1] |= {"release_epsilon": budget} if budget else {}
    return pl.DataFrame(columns), sections, [*table.layout.warnings, *drawn.warnings]
