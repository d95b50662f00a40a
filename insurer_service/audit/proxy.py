"""The proxy effect: the part of a charged price c that follows the vulnerability t.

The model is c = a + b · h + γ₁ t₁ + γ₂ t₂, where t₁ is the main effects of t, and t₂ the rest. The fitted fair price
is shrunk, so it cannot be h here. The claims less the vulnerability, y − t, are h without bias but with much noise.
So the model is solved by instrumental variables: its residual must be uncorrelated with the fitted fair price, and
with the two parts of the proxy term, log(unaware / fair).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from insurer_service.audit.least_squares import LeastSquares
from insurer_service.audit.prices import AuditedPrice, Prices
from insurer_service.audit.sizes import size_interval
from insurer_service.pricing.groups import Interval, intervals
from insurer_service.pricing.intervals import Z
from insurer_service.pricing.segments import SMALLEST_SEGMENT, segments_of
from shared.records import Floats

# Where the fair price explains more of the vulnerability's variance than this, the two cannot be told apart.
_ENTANGLED = 0.9
# The fair price must follow the claims by this many standard errors for b to be estimated.
_STRONG_INSTRUMENT = 4
# A price that follows the proxy more strongly than this, against the claims, has a commercial loading.
_LARGEST_GAMMA = 3.0
_DRAWS_FOR_NOISE = 100
_NAMED_SEGMENTS = 5
_TINY = 1e-24


@dataclass(frozen=True)
class _Directions:
    """For every row. Each array has the main effects first, and then the rest."""

    # (2, rows): t₁ and t₂, each scaled to a root mean square of 1, and their sizes before that.
    units: Floats
    sizes: Floats
    # (2, rows): the proxy term's parts. Unlike t, they hold no fitted price, and so none of a row's own claims.
    instruments: Floats
    is_entangled: bool


@dataclass(frozen=True)
class ProxyEffect:
    audited: AuditedPrice
    # The share of premium that is a flat fee. It fixes b where the data cannot.
    fee: float

    @property
    def _is_additive(self) -> bool:
        return self.audited.priced.plan.spec.loss_family.link == "identity"

    def _proxy_term(self, prices: Prices) -> Floats:
        """(draws, rows): what the groups' mix adds to the fair price, as a log or else as a share of the mean."""
        return prices.vulnerability if self._is_additive else np.log(prices.mixture / prices.drawn.fair)

    def _main_effects(self, term: Floats) -> tuple[Floats, Floats]:
        """Return those of the proxy term, and t₁, which is what they add to the fair price."""
        whole, design = self.audited.on_all, self.audited.priced.as_fitted.inputs[0].design
        if self._is_additive:
            main_term = LeastSquares.of(design, whole.weights).fitted(term)
            return main_term, main_term
        fair = whole.drawn.fair[0]
        main_term = LeastSquares.of(design, whole.weights * fair).fitted(term)
        return main_term, whole.relative(fair * np.exp(main_term)) - whole.fair[0]

    @cached_property
    def _noise_in_rest(self) -> float:
        """The mean square that estimation errors alone would give t₂. Noisy slopes of δ look like interactions."""
        design = self.audited.priced.as_fitted.inputs[0].design.take(self.audited.rows)
        terms = self._proxy_term(self.audited.on_sample)[: 1 + _DRAWS_FOR_NOISE]
        fit = LeastSquares.of(design, np.ones(design.rows))
        freedom = design.rows - fit.leverages(np.arange(design.rows)).sum()
        squares = [np.sum(fit.centred(drawn - terms[0]) ** 2) for drawn in terms[1:]]
        return float(np.mean(squares) / max(freedom, 1))

    @cached_property
    def _directions(self) -> _Directions:
        whole = self.audited.on_all
        fair, term = whole.fair[0], self._proxy_term(whole)[0]
        main_term, main = self._main_effects(term)

        def without(values: Floats, other: Floats) -> Floats:
            return np.asarray(values - whole.mean(values, other) / (whole.mean(other, other) + _TINY) * other)

        main_apart = without(main, fair)
        rest = without(without(whole.vulnerability[0] - main, fair), main_apart)
        parts, instruments = np.array([main, rest]), np.array([main_term, term - main_term])
        sizes = np.sqrt(whole.mean(parts, parts) + _TINY)
        instruments -= (instruments @ whole.weights)[:, None]
        instruments /= np.sqrt(whole.mean(instruments, instruments) + _TINY)[:, None]
        is_entangled = whole.mean(main_apart, main_apart) < (1 - _ENTANGLED) * sizes[0] ** 2
        return _Directions(parts / sizes[:, None], sizes, instruments, bool(is_entangled))

    def _claims_noise(self, instruments: Floats, draws: int) -> Floats:
        """(draws, instruments): errors of the claims' covariance with each, clustered by person."""
        whole, book = self.audited.on_all, self.audited.priced.book
        residuals = whole.weights * (whole.claims - whole.relative(whole.mixture[0]))
        by_person = np.array([np.bincount(book.person, each * residuals) for each in instruments])
        generator = np.random.default_rng([book.spec.seed, int.from_bytes(b"proxy")])
        covariance = by_person @ by_person.T
        return generator.multivariate_normal(np.zeros(len(covariance)), covariance, draws, check_valid="ignore")

    def _own_claims_in_fair_price(self) -> float:
        """A fitted price follows its own rows' noise. Their covariance is the variance of the price's error."""
        some, book = self.audited.on_sample, self.audited.priced.book
        unaware = some.drawn.unaware / some.drawn.unaware[0].mean()
        return float(unaware[1:].var(axis=0).mean() * book.v[book.fitted].sum() / book.v.sum())

    def _fair_cost_moments(self, instruments: Floats) -> Floats:
        """(1 + draws, instruments): the covariance of each with y − t."""
        whole, some = self.audited.on_all, self.audited.on_sample
        estimate = whole.mean(instruments, whole.claims - whole.vulnerability[0])
        estimate[0] -= self._own_claims_in_fair_price()
        errors = (some.vulnerability[0] - some.vulnerability) @ (instruments[:, self.audited.rows] * some.weights).T
        errors[1:] += self._claims_noise(instruments, len(errors) - 1) - errors[1:].mean(axis=0)
        return np.asarray(estimate + errors)

    @cached_property
    def _amounts(self) -> Floats:
        """(1 + draws, 2): the root mean squares of γ₁ t₁ and of γ₂ t₂, each with the sign of its γ."""
        whole, directions = self.audited.on_all, self._directions
        instruments = np.vstack([whole.fair[0], directions.instruments])
        of_price, of_cost = whole.mean(instruments, whole.price), self._fair_cost_moments(instruments)
        of_units = (instruments * whole.weights) @ directions.units.T
        solver = np.linalg.pinv(of_units[1:], rtol=1e-6)
        # This mix of the instruments is uncorrelated with t₁ and t₂, so it tells b alone.
        for_slope = np.append(1, -of_units[0] @ solver)
        signal = of_cost @ for_slope
        is_identified = not directions.is_entangled and signal[0] > _STRONG_INSTRUMENT * signal[1:].std()
        slope = of_price @ for_slope / signal if is_identified else np.full(len(signal), 1 - self.fee)
        return np.asarray((of_price[1:] - slope[:, None] * of_cost[:, 1:]) @ solver.T)

    @cached_property
    def _bounded(self) -> Floats:
        """The amounts, with the bias of a noisy t₂ taken off, and each γ at most 3.

        Noise in t is also noise in y − t, so along the noise a fair price seems to follow t.
        """
        some, (main_size, rest_size) = self.audited.on_sample, self._directions.sizes
        noise = min(self._noise_in_rest, rest_size**2)
        amounts = self._amounts - np.array([0, noise / rest_size])
        true_sizes = np.array([main_size, np.sqrt(rest_size**2 - noise)])
        # Each draw has its own size of the vulnerability. Where the claims leave its sign open, that turns too.
        along = some.mean(some.vulnerability, some.vulnerability[0])
        growth = (along / (along[0] + _TINY))[:, None]
        return np.asarray(np.minimum(np.sign(growth) * amounts, _LARGEST_GAMMA * true_sizes * np.abs(growth)))

    def interval(self) -> Interval | None:
        """The size of γ₁ t₁ + γ₂ t₂. A part that the price leans against counts as none."""
        if not np.isfinite(self._bounded).all():
            return None
        found, draws = self._bounded[0], self._bounded[1:]
        counted = np.maximum(found, 0)
        size = float(np.linalg.norm(counted))
        error = Z * float((draws @ counted).std()) / max(size, 1e-300)
        # Where the vulnerability's sign is open, the draws are far from normal.
        highs = np.maximum(found + Z * draws.std(axis=0), np.quantile(draws, 0.975, axis=0))
        high = max(size + error, *highs.tolist())
        return {"estimate": size, "low": max(size - error, 0), "high": high}

    def _proxy_parts(self) -> tuple[Floats, Floats]:
        """γ₁ t₁ + γ₂ t₂ for every row, and its draws on the sample, which also have the errors in the shape of t."""
        some, directions = self.audited.on_sample, self._directions
        amounts = self._bounded - np.minimum(self._bounded[0], 0)
        errors, shape = some.vulnerability - some.vulnerability[0], some.vulnerability[0]
        errors -= (some.mean(errors, shape) / (some.mean(shape, shape) + _TINY))[:, None] * shape
        gamma = np.linalg.norm(amounts[0]) / np.linalg.norm(directions.sizes)
        return amounts[0] @ directions.units, amounts @ directions.units[:, self.audited.rows] + gamma * errors

    def carriers(self) -> dict[str, list[dict[str, Any]]]:
        """The proxy part of the price along each factor, and the segments where it is highest and lowest."""
        priced, rows, weights = self.audited.priced, self.audited.rows, self.audited.on_all.weights
        factors, segments = list[dict[str, Any]](), list[dict[str, Any]]()
        on_all, on_sample = self._proxy_parts()
        for name, factor in priced.rating.factors.items():
            codes, labels = segments_of(factor, priced.book.table)
            shares, counts = np.bincount(codes, weights).astype(float), np.bincount(codes[rows])
            used = np.flatnonzero(counts)
            means = on_sample @ ((codes[rows, None] == used) / counts[used])
            means += np.bincount(codes, weights * on_all)[used] / shares[used] - means[0]
            factors.append({"factor": name, "size": size_interval(means, shares[used])})
            segments += [
                {"factor": name, "label": labels[code], "share": float(shares[code]), "proxy_effect": effect}
                for code, effect in zip(used, intervals(means), strict=True)
                if effect and shares[code] >= SMALLEST_SEGMENT
            ]
        segments.sort(key=lambda segment: segment["proxy_effect"]["estimate"])
        return {
            "factors": sorted(factors, key=lambda factor: -factor["size"]["estimate"]),
            "raised_most": [each for each in segments[::-1][:_NAMED_SEGMENTS] if each["proxy_effect"]["estimate"] > 0],
            "lowered_most": [each for each in segments[:_NAMED_SEGMENTS] if each["proxy_effect"]["estimate"] < 0],
        }
