"""What an insurer can learn of one person's S from a single fit, with the default guards."""

import numpy as np
import polars as pl

from benchmarks.harness import Prepared, privatized, show
from shared.errors import RefusedFitError
from ttp_service.exact.guards import check_fit
from ttp_service.numerics.channel import Channel
from ttp_service.settings import TtpSettings

TRIALS, _ROWS = 200, 10_000


def _guess(claims: np.ndarray, seed: int) -> bool | None:
    """Whether row 0 reported the level whose head came out higher. None if the TTP refused."""
    prepared = Prepared.of(pl.DataFrame({"y": claims}), {"response": "y", "family": "tweedie", "features": []})
    reported = privatized(np.random.default_rng(seed).integers(0, 2, _ROWS), 0.8, seed)
    try:
        check_fit(prepared.sample(reported), Channel.randomized_response(2, 0.8), TtpSettings(dir="."))
    except RefusedFitError:
        return None
    return bool(prepared.estimate(reported, 0.8).cell_prices[:, 0].argmax() == reported[0])


def main() -> None:
    rows = []
    for share in (1, 0.99, 0.9, 0.5, 0.1, 0.01):
        guesses = []
        for seed in range(TRIALS):
            # Half the rows are a little above 1 and half a little below, so row 0 holds `share` of the variation.
            claims = 1 + np.where(np.arange(_ROWS) % 2, 1, -1) * np.sqrt((1 - share) / _ROWS)
            claims[0] = 1 + np.sqrt(share)
            guesses.append(_guess(claims, seed))
        rows.append([f"{share:.0%}", guesses.count(None), guesses.count(True) if None not in guesses else "–"])
    show(["One person's share of the squared variation in Y", f"Refused, of {TRIALS}", "S guessed right"], rows)
