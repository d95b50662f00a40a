"""What each party gets of the user's tables: only the columns that it needs."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from fairpremium.inputs.frames import as_parquet
from fairpremium.inputs.specfile import SpecFile
from shared.errors import InputError, ProblemError
from shared.tables.reader import read_table
from shared.tables.table import InputOptions, Table

# A path, or a pandas or polars frame.
Source = object
# Stands in for the columns of a claims file that stay behind, so that the service still sees which rows are copies.
_FIRST_COPY = "first row with the same other columns"


@contextmanager
def _naming(source: Source, role: str) -> Iterator[None]:
    try:
        yield
    except ProblemError as error:
        raise InputError(f"In {source if isinstance(source, str | os.PathLike) else f'the {role}'}: {error}") from None


def read_file(source: Source, options: InputOptions, role: str = "table", wanted: Sequence[str] = ()) -> Table:
    """`role` names a frame in errors, and `wanted` are the columns that will be used."""
    with _naming(source, role):
        if isinstance(source, str | os.PathLike):
            return read_table(Path(source).read_bytes(), options)
        return read_table(as_parquet(source, wanted), options)


def _only(source: Source, options: InputOptions, role: str, columns: list[str], table: Table | None = None) -> Table:
    table = table or read_file(source, options, role, columns)
    with _naming(source, role):
        return table.only(columns)


def policies_upload(spec: SpecFile, source: Source, table: Table | None = None) -> bytes:
    """Only the columns that the spec uses, so never the sensitive one."""
    return _only(source, spec.input, "policies", spec.model.columns, table).pack()


def newer_policies_upload(spec: SpecFile, source: Source) -> bytes:
    """As `policies_upload`, but the file may lack columns that only a fit needs, such as the premium charged today."""
    table = read_file(source, spec.input, "policies")
    wanted = [*spec.model.columns, f"{spec.model.current_premium}_per_year"]
    if not (present := [name for name in wanted if table.has(name)]):
        return policies_upload(spec, source, table)
    return _only(source, spec.input, "policies", present, table).pack()


def attributes_upload(spec: SpecFile, source: Source, table: Table | None = None) -> bytes:
    """Only the id and the sensitive columns, so never a rating factor."""
    options = spec.attributes
    table = table or read_file(source, options.input, "attributes", spec.attribute_columns)
    absent = [each.column for each in options.columns if each.names and not table.has(each.column)]
    columns = [column for column in spec.attribute_columns if column not in absent]
    found = _only(source, options.input, "attributes", columns, table)
    return found.without_warnings_that_name_columns().pack()


def claims_upload(spec: SpecFile, source: Source | None) -> bytes | None:
    options = spec.model.claims
    if options is None and source is not None:
        raise InputError(
            'A file of claims needs a [claims] section in the spec, such as key = ["policy"] and amount = "paid".'
        )
    if options is None:
        return None
    if source is None:
        raise InputError(
            "The spec has a [claims] section, so give the claims too: --claims FILE, or claims= in Python."
        )
    table = read_file(source, spec.claims_input, "claims")
    used = _only(source, spec.claims_input, "claims", options.columns, table)
    if len(used.names) == len(table.names) or used.has(_FIRST_COPY):
        return used.pack()
    cells = table.all_cells(without=options.columns)
    first_copy = cells.with_row_index("row").select(pl.col("row").min().over(cells.columns))
    return used.with_column(_FIRST_COPY, first_copy.to_series()).pack()


def areas_upload(spec: SpecFile, source: Source | None) -> bytes | None:
    options = spec.model.territory
    if options is None or not options.needs_areas:
        if source is None:
            return None
        raise InputError(
            'A file of areas needs a [territory] section in the spec, such as column = "zip" and '
            'position = ["latitude", "longitude"].'
        )
    if source is None:
        raise InputError("The spec's [territory] names columns of areas, so give those too: --areas FILE, or areas=.")
    return _only(source, spec.areas_input, "areas", options.columns).pack()


@dataclass(frozen=True)
class Uploads:
    policies: bytes
    attributes: bytes
    claims: bytes | None
    areas: bytes | None = None

    @property
    def attributes_sha256(self) -> str:
        """Of the file that the attribute was read from."""
        return Table.unpack(self.attributes).layout.sha256

    @classmethod
    def of(
        cls,
        spec: SpecFile,
        policies: Source,
        attributes: Source | None,
        claims: Source | None,
        areas: Source | None = None,
    ) -> "Uploads":
        if attributes is not None and spec.attributes.id is None:
            raise InputError("With --attributes the spec needs `id`, the column that joins the two files.")
        packed_claims, packed_areas = claims_upload(spec, claims), areas_upload(spec, areas)
        if attributes is not None:
            return cls(
                policies_upload(spec, policies), attributes_upload(spec, attributes), packed_claims, packed_areas
            )
        table = read_file(policies, spec.input, "policies", [*spec.model.columns, *spec.attribute_columns])
        sensitive = attributes_upload(spec, policies, table)
        return cls(policies_upload(spec, policies, table), sensitive, packed_claims, packed_areas)
