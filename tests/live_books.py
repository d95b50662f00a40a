"""A tidy book of policies and claims, and the ways in which a policy system would write it."""

import io
from datetime import date, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat

AS_OF = date(2024, 6, 30)
SPEC = {
    "id": "id",
    "response": "claim_amount",
    "family": "tweedie",
    "features": ["region", "power"],
    "exposure_dates": {"start": "start", "end": "end"},
    "claims": {"key": ["id"], "amount": "paid", "date": "occurred"},
    "transform": {"edges": {"power": [0.7]}},
}


def closed_book(seed, rows=2500):
    """Yearly policies, whose exposure stops at AS_OF, and their claims."""
    draw = np.random.default_rng([seed, 19])
    started = draw.integers(2, 900, rows)
    days, region = np.minimum(started, 365), draw.choice(["north", "south"], rows)
    power = draw.choice([0.5, 0.6, 0.7, 0.9], rows)
    start = np.datetime64(AS_OF) - started.astype("timedelta64[D]")
    policies = pl.DataFrame(
        {
            "id": np.arange(1, rows + 1),
            "sex": draw.choice(["F", "M"], rows),
            "region": region,
            "power": power,
            "start": start,
            "end": start + days.astype("timedelta64[D]"),
        }
    )
    rate = 0.4 * np.where(region == "south", 2, 1) * np.where(power >= 0.7, 1.5, 1)
    owner = np.repeat(np.arange(rows), draw.poisson(rate * days / 365))
    claims = pl.DataFrame(
        {
            "claim_no": [f"C{number:05}" for number in range(len(owner))],
            "id": owner + 1,
            "occurred": start[owner] + draw.integers(0, days[owner]).astype("timedelta64[D]"),
            "paid": draw.gamma(4, 250, len(owner)).round(2) + 20,
        }
    )
    return policies, claims


def _is_running():
    return pl.col("end") == AS_OF


def with_written_ends(policies):
    """Each policy that is still running ends a year after its start, or later than the extract in any case."""
    written = pl.max_horizontal(pl.col("start") + timedelta(365), pl.lit(AS_OF))
    return policies.with_columns(end=pl.when(_is_running()).then(written).otherwise("end"))


def with_open_ends(policies, spelling, date_format=None):
    """`spelling` is a date or None, or text if the dates are written in `date_format`."""
    if date_format is None:
        return policies.with_columns(end=pl.when(_is_running()).then(pl.lit(spelling, pl.Date)).otherwise("end"))
    end = pl.when(_is_running()).then(pl.lit(spelling, pl.String)).otherwise(pl.col("end").dt.strftime(date_format))
    return policies.with_columns(start=pl.col("start").dt.strftime(date_format), end=end)


def with_split_periods(policies, draw):
    """Half the policies get a second row, as after a change of address."""
    days = (policies["end"] - policies["start"]).dt.total_days().to_numpy()
    is_split = pl.Series(draw.random(len(days)) < 0.5)
    change = pl.col("start") + pl.duration(days=pl.Series(draw.integers(1, days)))
    first = policies.with_columns(end=pl.when(is_split).then(change).otherwise("end"))
    return pl.concat([first, policies.with_columns(start=change).filter(is_split)]).sort("id", "start")


def with_copies(claims, draw):
    return pl.concat([claims, claims.filter(draw.random(len(claims)) < 0.3)])


def with_payments(claims, draw):
    """A third of the claims are paid in two equal parts, on different days, and a recovery follows."""
    is_split = pl.Series(draw.random(len(claims)) < 0.3)
    whole, split = claims.filter(~is_split), claims.filter(is_split)
    parts = [split.with_columns(paid=pl.col("paid") / 2 + 5, payment=number) for number in (1, 2)]
    return pl.concat([whole.with_columns(payment=1), *parts, split.with_columns(paid=-10.0, payment=3)])


def with_later_claims(claims):
    return pl.concat(
        [claims, claims.head(40).with_columns(claim_no="L" + pl.col("claim_no"), occurred=AS_OF + timedelta(3))]
    )


def _statistical(frame, path, write, epoch, units_a_day, date_format):
    columns, formats = {}, {}
    for column in frame:
        if column.dtype == pl.Date:
            days = column.cast(pl.Int64).cast(pl.Float64).to_numpy() + (date(1970, 1, 1) - epoch).days
            columns[column.name], formats[column.name] = days * units_a_day, date_format
        else:
            columns[column.name] = column.to_numpy()
    # As a Stata float would be, once it is saved in another format.
    if "power" in columns:
        columns["power"] = columns["power"].astype(np.float32).astype(float)
    write(pd.DataFrame(columns), str(path), variable_format=formats)
    return path.read_bytes()


def _workbook(frame):
    import openpyxl

    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for row in [frame.columns, *frame.rows()]:
        book.active.append(row)
    book.save(buffer)
    return buffer.getvalue()


def _parquet(frame):
    buffer = io.BytesIO()
    frame.with_columns(pl.col("^power$").cast(pl.Float32)).write_parquet(buffer)
    return buffer.getvalue()


_1960, _1582 = date(1960, 1, 1), date(1582, 10, 14)
# Each takes a frame and a scratch path, and returns the file's content.
WRITERS = {
    "csv": lambda frame, _: frame.write_csv().encode(),
    "european csv": lambda frame, _: frame.write_csv(
        separator=";", decimal_comma=True, date_format="%d.%m.%Y"
    ).encode(),
    "parquet": lambda frame, _: _parquet(frame),
    "xlsx": lambda frame, _: _workbook(frame),
    "stata": lambda frame, path: _statistical(frame, path, pyreadstat.write_dta, _1960, 1, "%tdDD/NN/CCYY"),
    "stata times": lambda frame, path: _statistical(
        frame, path, pyreadstat.write_dta, _1960, 86_400_000, "%tcCCYY-NN-DD_HH:MM"
    ),
    "sas": lambda frame, path: _statistical(frame, path, pyreadstat.write_xport, _1960, 1, "DDMMYYP10."),
    "spss": lambda frame, path: _statistical(frame, path, pyreadstat.write_sav, _1582, 86_400, "SDATE10"),
}
