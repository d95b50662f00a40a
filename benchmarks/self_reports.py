"""What one answer costs in a small and in a large set, and whether `plan` asks for enough invitations."""

import json
from statistics import median

import httpx
import numpy as np
import polars as pl

from benchmarks.harness import ROUNDS, Prepared, as_parquet, on_two_cores, privatized, running, seconds, show
from benchmarks.shared_fit import gap_findings
from fairpremium.randomizing.planning import invitations_needed
from insurer_service.audit.rules import WITHIN
from shared.security.certificates import client_context

SIZES, ANSWERS_A_ROUND, DRAWS = (1000, 1_000_000), 100, 40
_QUESTION = {"column": "sex", "levels": ["female", "male"], "keep_probability": 0.8}
_SPEC = {"response": "claims", "family": "poisson", "features": ["zone"], "current_premium": "today"}
_ZONES, _CLAIM_RATE, _RESPONSE_RATE, _TOLERANCE = 20, 0.1, 0.5, 0.05


def _answer_times() -> None:
    """Everyone in a set is invited, and all but those who answer here have an uploaded value."""
    with running(self_report_port=0) as (services, custodian, _):
        authority = services.connection_file.parent / json.loads(services.connection_file.read_text())["ca_file"]
        links, answering = {}, ROUNDS * ANSWERS_A_ROUND
        for size in SIZES:
            frame = pl.DataFrame({"id": range(size), "sex": np.resize(_QUESTION["levels"], size)})
            custodian.upload(str(size), as_parquet(frame.slice(answering)), {"id": "id", **_QUESTION})
            issued = custodian.invite(str(size), frame["id"].cast(str).to_list(), _QUESTION, "A benchmark.")
            links[size] = [each["link"] for each in issued["invitations"][:answering]]
        times: dict[int, list[float]] = {size: [] for size in SIZES}
        with httpx.Client(verify=client_context(authority), trust_env=False) as http:
            for pair in zip(*links.values(), strict=True):
                for size, link in zip(SIZES, pair, strict=True):
                    times[size].append(
                        seconds(lambda to=link: http.post(to, json={"report": "male"}).raise_for_status())
                    )
    small, large = (1000 * median(times[size]) for size in SIZES)
    show(
        ["An answer, among 1,000", "Among a million", "Ratio"],
        [[f"{small:.1f} ms", f"{large:.1f} ms", f"{large / small:.2f}"]],
    )


def _is_cleared(shares: list[float], keep: float, proxy: float, invited: int, seed: int) -> bool:
    """The zones lean toward each group in turn, just enough to explain `proxy` of the attribute's variance."""
    generator, book = np.random.default_rng(seed), np.array(shares)
    mixes = book + np.sqrt(proxy) * (np.eye(len(book)) - book)
    lean = generator.choice(len(book), invited, p=book)
    zone = lean * _ZONES + generator.integers(0, _ZONES, invited)
    true = generator.multinomial(1, mixes[lean]).argmax(axis=1)
    risk = generator.lognormal(0, 0.2, len(book) * _ZONES)[zone]
    risk *= _CLAIM_RATE / risk.mean()
    frame = pl.DataFrame({"zone": zone, "today": 1000 * risk, "claims": generator.poisson(risk)})
    prepared = Prepared.of(frame, _SPEC | {"categorical": ["zone"], "audit": {"fixed_expense": 0}})
    priced = prepared.priced(privatized(true, keep, seed, 1 - _RESPONSE_RATE), keep, seed)
    return bool(gap_findings(priced)["gap_verdict"] == WITHIN)


def _planned_invitations() -> None:
    rows = []
    with on_two_cores() as pool:
        for shares, keep, proxy in (([0.5, 0.5], 0.8, 0.1), ([0.7, 0.3], 0.9, 0.3), ([0.5, 0.3, 0.2], 0.9, 0.1)):
            invited = invitations_needed(_CLAIM_RATE, shares, keep, proxy, 1, _RESPONSE_RATE, _TOLERANCE)
            futures = [pool.submit(_is_cleared, shares, keep, proxy, invited, seed) for seed in range(DRAWS)]
            rows.append([shares, keep, proxy, f"{invited:,}", f"{sum(each.result() for each in futures)} of {DRAWS}"])
    show(["Shares", "Keep probability", "Proxy strength", "Planned invitations", "A fair gap is cleared"], rows)


def main() -> None:
    _answer_times()
    _planned_invitations()
