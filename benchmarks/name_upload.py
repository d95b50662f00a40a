"""The upload of a million names, against that of a million true values. Medians of five."""

from statistics import median

import numpy as np
import polars as pl

from benchmarks.harness import ROUNDS, running, seconds, show
from benchmarks.name_books import RACES, SENSITIVE, draw_names

ROWS = 1_000_000


def main() -> None:
    true = np.random.default_rng(0).choice(4, ROWS, p=[0.62, 0.14, 0.18, 0.06])
    names = draw_names(true, 0).select(pl.all().str.to_titlecase())
    uploads = {
        "True values": (pl.DataFrame({"race": np.array(RACES)[true]}), {"column": "race", "keep_probability": 0.8}),
        "Surnames and first names": (names, SENSITIVE | {"keep_probability": 0.8}),
    }
    files = {name: frame.with_row_index("id").write_csv().encode() for name, (frame, _) in uploads.items()}
    times: dict[str, list[float]] = {name: [] for name in uploads}
    with running() as (_, custodian, _):
        for _ in range(1 + ROUNDS):
            for name, (_, sensitive) in uploads.items():
                file, spec = files[name], {"id": "id", **sensitive}
                times[name].append(seconds(lambda file=file, spec=spec: custodian.upload("timed", file, spec)))
                custodian.delete("timed")
    # The first upload of names also loads the tables.
    baseline = median(times["True values"][1:])
    rows = (
        [name, f"{first:.2f} s", f"{median(later):.2f} s", f"{median(later) / baseline:.2f}"]
        for name, (first, *later) in times.items()
    )
    show(["Upload", "The first", "Later ones", "Ratio"], rows)
