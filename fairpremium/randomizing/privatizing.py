"""Randomized response on the custodian's own machine, so that no true value ever leaves it."""

import math
from typing import Any

import numpy as np
import polars as pl

from shared.errors import InputError
from shared.security.pseudonyms import people, pseudonymise
from shared.tables.labels import read_ids
from shared.tables.table import Table
from ttp_service.custody.attributes import privatize
from ttp_service.custody.spec import Sensitive
from ttp_service.names.spec import share_found_sentence
from ttp_service.noise.channel import MISSING, Channel
from ttp_service.release.accounting import epsilon_of, units_of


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
    drawn = privatize(table, specs, person, release_epsilon=budget)
    warnings = [*table.layout.warnings, *drawn.warnings]
    if drawn.names_found:
        warnings.append(f"{share_found_sentence(drawn.names_found)} Any others count as not given.")
    if budget and drawn.spent:
        # The TTP never learns of these quantiles, so their cost comes off the ε that it is given.
        budget = math.floor(1e4 * epsilon_of(units_of(budget) - drawn.spent)) / 1e4
        warnings.append(f"Choosing the quantiles privately has spent part of the release ε, and leaves {budget:g}.")
    elif any(spec.quantiles for spec in specs):
        warnings.append(
            "These quantiles are exact, so one person's value can move an edge. If the set is to be private, put its "
            "release_epsilon in the spec and privatize again, before anything is uploaded."
        )
    kept = drawn.reported[0] != MISSING
    columns, sections = {id_column: ids.gather(first[kept])}, []
    for spec, attribute, reported in zip(specs, drawn.attributes, drawn.reported, strict=True):
        assert attribute.noise is not None
        stored = reported[kept]
        if attribute.names:
            # A file's classes count from 1.
            columns[spec.column] = pl.Series(stored + 1)
            meaning: dict[str, Any] = {"name_classes": attribute.names.model_dump()}
        else:
            levels = attribute.private_levels if budget else attribute.levels
            columns[spec.column] = pl.Series(np.array(levels)[stored])
            meaning = {"levels": levels}
        noise = (
            {"confusion": spec.confusion}
            if spec.confusion
            else {"keep_probability": Channel(attribute.noise).keep_probability}
        )
        sections.append({"column": spec.column, "privatized": True, **noise, **meaning})
        sections[-1] |= {"release_epsilon": budget} if budget else {}
    return pl.DataFrame(columns), sections, warnings
