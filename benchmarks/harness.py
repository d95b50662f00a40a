"""Runs the services' own fitting code in one process, for studies that need hundreds of fits."""

import io
import os
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from fairpremium import CustodianClient, InsurerClient
from fairpremium.launching.launcher import Services, launch
from insurer_service.models.preparation import prepare
from insurer_service.portfolios.book import Book, read_book
from insurer_service.pricing.priced import PricedBook
from insurer_service.pricing.rating import Inputs
from insurer_service.pricing.records import Draft, Plan
from insurer_service.spec import ModelSpec
from insurer_service.territories.areas import read_areas
from shared.design.design import Design
from shared.messages import FitRequest
from shared.options import FitOptions
from shared.records import Floats, Indices
from shared.security.pseudonyms import people, pseudonymise
from shared.tables.reader import read_table
from shared.tables.table import Table
from ttp_service.custody.attributes import Attribute, AttributeSet
from ttp_service.exact.estimation import Estimation
from ttp_service.exact.estimators.sample import Sample
from ttp_service.exact.fitting import run_fit
from ttp_service.noise.channel import MISSING, Channel
from ttp_service.release.accounting import units_of
from ttp_service.release.measure import PaidNoising, PrivateSet
from ttp_service.release.mechanism import Integers
from ttp_service.residual.private_fit import fit_private
from ttp_service.settings import TtpSettings

ROUNDS = 5
DATA = Path(__file__).parents[2] / "shared" / "data"


def public_book(name: str) -> pl.DataFrame:
    return pl.read_csv(DATA / f"{name}.csv.gz", infer_schema_length=None)


def as_parquet(frame: pl.DataFrame) -> bytes:
    buffer = io.BytesIO()
    frame.write_parquet(buffer)
    return buffer.getvalue()


def as_table(frame: pl.DataFrame) -> Table:
    return read_table(as_parquet(frame))


def codes_of(column: pl.Series) -> Indices:
    return np.unique(column.to_numpy(), return_inverse=True)[1]


def privatized(true: Indices, keep: float, seed: int, missing: float | Floats = 0) -> Indices:
    generator = np.random.default_rng([seed, 1])
    reported = Channel.randomized_response(int(true.max()) + 1, keep).draw(true, generator)
    return np.where(generator.random(len(true)) < missing, MISSING, reported)


@dataclass(frozen=True)
class MemoryAccount:
    """A fit's place in the ledger, without a database."""

    units: int
    draws: dict[int, Integers] = field(default_factory=dict)

    def draw_once(self, number: int, parts: int, shape: tuple[int, ...], draw: Callable[[], Integers]) -> Integers:
        if number not in self.draws:
            self.draws[number] = draw()
        return self.draws[number]


@dataclass(frozen=True)
class Prepared:
    """The insurer's half of a fit. Every row must have exposure."""

    book: Book
    draft: Draft
    request: FitRequest

    @classmethod
    def of(cls, frame: pl.DataFrame, spec: Mapping[str, Any], areas: pl.DataFrame | None = None) -> "Prepared":
        book = read_book(as_table(frame), ModelSpec.model_validate(dict(spec)))
        territory = book.spec.territory
        read = read_areas(as_table(areas), territory) if territory and areas is not None else None
        return cls(book, *prepare(book, lambda ids: pseudonymise(ids, bytes(32)), areas=read))

    def design(self, frame: pl.DataFrame) -> Design:
        transform = self.draft.transform
        return transform.design(transform.read(as_table(frame)), frame.height)

    def sample(self, reported: Indices) -> Sample:
        request = self.request
        person, levels = people(request.pseudonyms)[1], int(reported.max()) + 1
        whole = Sample(request.design, request.y, request.v, reported, person, request.loss_family, levels)
        return whole.take(~request.held_out)

    def estimate(self, reported: Indices, keep: float, **options: Any) -> Estimation:
        """By an estimator that reads S row by row: posterior-mean, unless another is named."""
        sample, request = self.sample(reported), self.request
        chosen = FitOptions.model_validate({"estimator": "posterior-mean", **request.options.model_dump(), **options})
        fit = Estimation(sample, Channel.randomized_response(sample.levels, keep), chosen)
        return replace(fit, unaware=request.premiums[0, ~request.held_out], seed=request.seed)

    def attributes(self, reported: Indices, keep: float) -> AttributeSet:
        """`reported` has one value a person. The levels are named a, b, c and so on."""
        levels, known = list("abcdefgh"[: int(reported.max()) + 1]), np.flatnonzero(reported != MISSING)
        noise = Channel.randomized_response(len(levels), keep).matrix
        pseudonyms = self.request.pseudonyms[people(self.request.pseudonyms)[0]]
        attribute = Attribute(levels=levels, noise=noise, drawn_here=True)
        return AttributeSet(attributes=[attribute], pseudonyms=pseudonyms[known], reported=reported[known])

    def priced(self, reported: Indices, keep: float, seed: int = 0, epsilon: float | None = None) -> PricedBook:
        """The TTP's whole fit, as the spec asks for it. With `epsilon`, the set is private and the fit spends that."""
        return self.priced_on(self.attributes(reported, keep), seed, epsilon)

    def priced_on(self, attributes: AttributeSet, seed: int = 0, epsilon: float | None = None) -> PricedBook:
        request = self.request
        if epsilon is None:
            result = run_fit(request, attributes, TtpSettings(dir="."), np.random.default_rng(seed)).result
        else:
            opened = PrivateSet.of(attributes, request, PaidNoising(MemoryAccount(units_of(epsilon)), seed))
            result = fit_private(request, opened.person, opened.levels, opened.channel, opened.measure, 100).result
        evidence, book = self.draft.evidence("", result, self.book), self.book
        plan = Plan(portfolio="", attribute_set="", spec=book.spec)
        if evidence.unconstrained:
            return PricedBook.of_fit(plan, book, evidence)
        return PricedBook(plan, book, evidence.rating, self.inputs, [evidence], book.y)

    @cached_property
    def inputs(self) -> list[Inputs]:
        return [self.draft.read(self.book.table)]


def kl(true: Floats, fitted: Floats) -> float:
    """The mean Poisson Kullback–Leibler divergence, times 1,000."""
    return 1e3 * float(np.mean(fitted - true - true * np.log(fitted / true)))


def own_group(prices: Floats, true: Indices) -> Floats:
    return prices[true, np.arange(len(true))]


def show(headers: Iterable[object], rows: Iterable[Iterable[object]], title: str = "") -> None:
    headers = list(headers)
    print(f"\n{title}\n" if title else "")
    for row in chain([headers, ["---"] * len(headers)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def on_two_cores() -> ProcessPoolExecutor:
    # Each process has a core, and BLAS threads would only contend.
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    return ProcessPoolExecutor(2, get_context("spawn"))


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def time_model(actuary: InsurerClient, portfolio: str, name: str, spec: dict[str, Any]) -> tuple[float, float]:
    """The TTP's fit, and request to ready."""
    summaries = []
    total = seconds(lambda: summaries.append(actuary.wait(actuary.fit(portfolio, name, spec).id).summary))
    # The insurer then wipes its draft, which would slow whatever is timed next.
    time.sleep(total / 8)
    return summaries[0]["fit_seconds"], total


@contextmanager
def running(
    directory: Path | None = None, environment: Mapping[str, str] | None = None, self_report_port: int | None = None
) -> Iterator[tuple[Services, CustodianClient, InsurerClient]]:
    with (
        tempfile.TemporaryDirectory() as scratch,
        launch(directory or Path(scratch), environment=environment, self_report_port=self_report_port) as services,
        CustodianClient.from_connection(services.connection_file) as custodian,
        InsurerClient.from_connection(services.connection_file) as actuary,
    ):
        yield services, custodian, actuary


def load(
    custodian: CustodianClient, actuary: InsurerClient, name: str, frame: pl.DataFrame, column: str, **noise: Any
) -> str:
    """Splits a book with an `id` column between the parties, and returns the portfolio's id."""
    custodian.upload(name, as_parquet(frame.select("id", column)), {"id": "id", "column": column, **noise})
    return actuary.upload(as_parquet(frame.drop(column))).id
