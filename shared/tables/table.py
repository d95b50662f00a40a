"""A file as text cells. What a column means is decided later, by the spec that uses it."""

import codecs
import io
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import polars as pl
from pydantic import Field, field_validator

from shared.errors import InputError, listing, quoted, suggestion
from shared.options import ColumnName, Options, is_unused
from shared.records import Flags, Floats, Indices, Record
from shared.tables.text import fold

DecimalMark = Literal[".", ","]
# SAS, Stata and SPSS files count as parquet: their cells are typed too.
Kind = Literal["text", "semicolons", "workbook", "parquet"]
LINE = "line"
MARKS_DISAGREE = "The columns disagree on the decimal mark:"
LAYOUT_KEY = "fairpremium.layout.1"
_FEWEST_CODED, _PROBED_ROWS = 5000, 50_000


class InputOptions(Options):
    """Settles what a file leaves ambiguous."""

    encoding: str | None = Field(
        None, description="The text encoding, such as cp1250, if it is not Unicode or Windows-1252."
    )
    delimiter: str | None = Field(
        None,
        pattern=r'^[^\r\n"\x00]$',
        description="The character between cells, if it is not a comma, semicolon, tab or bar.",
    )
    decimal: DecimalMark | None = Field(None, description="The decimal mark, if no cell shows it.")
    sheet: ColumnName | None = Field(None, description="The sheet of a workbook to read.")
    header_row: int | None = Field(
        None, ge=1, le=200, description="The number of the line that has the columns' names."
    )

    @field_validator("encoding")
    @classmethod
    def _known(cls, encoding: str | None) -> str | None:
        try:
            io.TextIOWrapper(io.BytesIO(), encoding or "utf-8")
        except (LookupError, ValueError):
            raise ValueError("not a known text encoding; try utf-8, utf-16, cp1252 or cp1250") from None
        return encoding and codecs.lookup(encoding).name


class Layout(Record):
    names: list[str]
    # The decimal mark that the file as a whole shows, and whether the user set it.
    decimal: DecimalMark | None
    decimal_is_set: bool = False
    kind: Kind
    warnings: list[str]
    # Of the file as the user saved it.
    sha256: str = Field(pattern=r"^[0-9a-f]{64}$")
    # For each column that cannot be read, by position: why. It is an error only if the column is used.
    unreadable: dict[int, str] = {}
    # The positions of the columns that the file itself calls categorical.
    categorical: list[int] = Field([], exclude_if=is_unused)
    # For each column with labels on only some of its codes, by position: the code behind each label.
    codes: dict[int, dict[str, str]] = Field({}, exclude_if=is_unused)


@dataclass(frozen=True)
class Cells:
    """What a format's reader finds, in the form of `Table`."""

    names: list[str]
    frame: pl.DataFrame
    unreadable: dict[int, str]
    categorical: list[int] = field(default_factory=list)
    codes: dict[int, dict[str, str]] = field(default_factory=dict)


@dataclass(frozen=True)
class Spellings:
    """A column as its distinct cells and each row's position among them, so that each is read once."""

    texts: pl.Series
    # None where `texts` is simply the column.
    positions: Indices | None

    def by_row(self, values: np.ndarray) -> np.ndarray:
        return values if self.positions is None else values[self.positions]

    def counts(self) -> pl.DataFrame:
        """Each `text` that is not empty, and its `count`."""
        if self.positions is None:
            return self.texts.alias("text").drop_nulls().value_counts()
        counts = np.bincount(self.positions, minlength=len(self.texts))
        return pl.DataFrame({"text": self.texts, "count": counts}).drop_nulls().filter(pl.col("count") > 0)


def repeats_itself(column: pl.Series) -> bool:
    some = column.gather_every(max(len(column) // _PROBED_ROWS, 1))
    return len(column) > _FEWEST_CODED and 2 * some.n_unique() < len(some)


def _as_codes(column: pl.Series) -> pl.Series:
    if column.name == LINE:
        return column
    if not repeats_itself(column):
        return column.cast(pl.String)
    return column.cast(pl.Enum(column.drop_nulls().unique(maintain_order=True).cast(pl.String)))


@dataclass(frozen=True)
class Table:
    """`frame` names its columns by position, and has the file's own row numbers in LINE."""

    layout: Layout
    frame: pl.DataFrame
    # A stored table stays packed, and its columns are read one at a time: as text they are large.
    packed: bytes | None = None
    # Numbers that were worked out, not read, by folded name. They are never packed.
    computed: Mapping[str, Floats] = field(default_factory=dict)

    @property
    def rows(self) -> int:
        return self.frame.height

    @property
    def names(self) -> list[str]:
        return [name for name in self.layout.names if name]

    def has(self, name: str) -> bool:
        return fold(name) in map(fold, self.names)

    def position(self, name: str) -> int:
        names = self.layout.names
        found = [index for index, known in enumerate(names) if known == name]
        found = found or [index for index, known in enumerate(names) if fold(known) == fold(name)]
        if not found:
            raise InputError(
                f"The file has no column {quoted(name)}; {suggestion(name, self.names)}"
                + ("" if len(names) > 2 else " (input.header_row and input.delimiter say how it is laid out)")
            )
        if len(found) > 1:
            raise InputError(f"The file has {len(found)} columns named {quoted(name)}. Rename all but one.")
        return found[0]

    def _stored(self, name: str) -> pl.Series:
        if fault := self.layout.unreadable.get(self.position(name)):
            raise InputError(fault)
        column = str(self.position(name))
        return (self.frame if self.packed is None else pl.read_parquet(self.packed, columns=[column]))[column]

    def cells(self, name: str) -> pl.Series:
        """Trimmed text, null where empty."""
        if fold(name) in self.computed:
            return pl.Series(name, self.computed[fold(name)]).cast(pl.String)
        return self._stored(name).cast(pl.String)

    def all_cells(self, without: list[str]) -> pl.DataFrame:
        """Every other column that has a name, as it is stored. One without a name is often a mere row number."""
        left_out = set(map(self.position, without))
        columns = [str(at) for at, name in enumerate(self.layout.names) if name and at not in left_out]
        if not columns:
            return pl.DataFrame()
        return self.frame.select(columns) if self.packed is None else pl.read_parquet(self.packed, columns=columns)

    def spellings(self, name: str) -> Spellings:
        stored = self.cells(name) if fold(name) in self.computed else self._stored(name)
        if not isinstance(stored.dtype, pl.Enum):
            return Spellings(stored.cast(pl.String), None)
        texts, codes = stored.dtype.categories, stored.to_physical()
        if not stored.has_nulls():
            return Spellings(texts, codes.to_numpy())
        return Spellings(texts.extend_constant(None, 1), codes.cast(pl.UInt32).fill_null(len(texts)).to_numpy())

    def is_categorical(self, name: str) -> bool:
        """Whether the file's own type for this column says so."""
        return fold(name) not in self.computed and self.position(name) in self.layout.categorical

    def codes_behind(self, name: str) -> "Table | None":
        """For a partly labelled column, return a table of that column with its codes in place of their labels."""
        if fold(name) in self.computed or not (codes := self.layout.codes.get(self.position(name))):
            return None
        layout = self.only([name]).layout.model_copy(update={"codes": {}, "categorical": []})
        return Table(layout, self.frame.select(self.cells(name).replace(codes).alias("0"), LINE))

    def where(self, marked: Flags) -> str:
        lines = self.frame[LINE].to_numpy()[marked]
        return f"row{'s' if len(lines) > 1 else ''} {listing(lines, len(lines))}"

    def only(self, names: list[str]) -> "Table":
        """These columns, and no trace of the others."""
        positions = list(dict.fromkeys(map(self.position, names)))
        columns = (self._stored(self.layout.names[old]).alias(str(new)) for new, old in enumerate(positions))
        kept = {
            "names": [self.layout.names[old] for old in positions],
            "unreadable": {},
            "categorical": [new for new, old in enumerate(positions) if old in self.layout.categorical],
            "codes": {new: self.layout.codes[old] for new, old in enumerate(positions) if old in self.layout.codes},
        }
        return Table(self.layout.model_copy(update=kept), self.frame.select(*columns, LINE))

    def take(self, rows: Indices) -> "Table":
        """These rows, which keep the file's own row numbers."""
        frame = self.frame if self.packed is None else pl.read_parquet(self.packed)
        computed = {name: values[rows] for name, values in self.computed.items()}
        return Table(self.layout, frame[rows], computed=computed)

    def with_column(self, name: str, cells: pl.Series) -> "Table":
        """For a table that is not packed."""
        layout = self.layout.model_copy(update={"names": [*self.layout.names, name]})
        added = cells.cast(pl.String).alias(str(len(self.layout.names)))
        return Table(layout, self.frame.select(pl.exclude(LINE), added, LINE))

    def with_numbers(self, columns: Mapping[str, Floats], warnings: list[str]) -> "Table":
        layout = self.layout.model_copy(update={"warnings": [*self.layout.warnings, *warnings]})
        added = {fold(name): values for name, values in columns.items()}
        return replace(self, layout=layout, computed={**self.computed, **added})

    def without_warnings_that_name_columns(self) -> "Table":
        kept = [warning for warning in self.layout.warnings if not warning.startswith(MARKS_DISAGREE)]
        return replace(self, layout=self.layout.model_copy(update={"warnings": kept}))

    def pack(self) -> bytes:
        """Parquet, with the layout in its metadata. The reader takes it back unchanged, row numbers and all."""
        if self.packed is not None:
            return self.packed
        buffer = io.BytesIO()
        pl.DataFrame([_as_codes(column) for column in self.frame]).write_parquet(
            buffer, compression_level=1, statistics=False, metadata={LAYOUT_KEY: self.layout.model_dump_json()}
        )
        return buffer.getvalue()

    @classmethod
    def unpack(cls, data: bytes) -> "Table":
        layout = Layout.model_validate_json(pl.read_parquet_metadata(io.BytesIO(data))[LAYOUT_KEY])
        return cls(layout, pl.read_parquet(data, columns=[LINE]), data)
