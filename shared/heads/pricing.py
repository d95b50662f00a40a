"""From best estimates to the fair price: the pricing distribution P*, and portfolio balance.

Equation numbers are those of Lindholm, Richman, Tsanakas and Wüthrich, "Discrimination-free
insurance pricing".
"""

from functools import reduce
from operator import add, mul

import numpy as np

from shared.errors import InputError, counted, listing, quoted
from shared.options import Pricing
from shared.records import Floats, Record
from shared.tables.text import key_for


class Mixing(Record):
    """h*(x) = scale · Σ_d distribution[d] · μ(x, d) + shift."""

    distribution: list[float]
    scale: float = 1.0
    shift: float = 0.0

    def fair(self, best_estimates: Floats) -> Floats:
        total = self.distribution[0] * best_estimates[0]
        for share, prices in zip(self.distribution[1:], best_estimates[1:], strict=True):
            total = total + share * prices
        return np.asarray(self.scale * total + self.shift)

    def fair_of_one(self, best_estimates: list[float]) -> float:
        """The same sum in the same order, without arrays."""
        return float(self.scale * reduce(add, map(mul, self.distribution, best_estimates)) + self.shift)


def given_distribution(given: dict[str, float], levels: list[str]) -> Floats:
    level_key = key_for(levels)
    by_key = {level_key(level): share for level, share in given.items()}
    if len(by_key) != len(given) or set(by_key) != {level_key(level) for level in levels}:
        raise InputError(
            f"pricing.distribution must give a share to each of {listing(map(quoted, levels), len(levels), 20)}, "
            "and to nothing else."
        )
    shares = np.array([by_key[level_key(level)] for level in levels])
    return np.asarray(shares / shares.sum())


def unbiased_distribution(shares: Floats, head_means: Floats, rate: float) -> Floats:
    """(4.4): the exponential tilt of the shares under which the mean fair price equals the claim rate."""
    from scipy.optimize import brentq
    from scipy.special import softmax

    present = shares > 0
    gaps = head_means[present] - rate
    if abs(shares[present] @ gaps) <= 1e-12 * abs(rate):
        return shares
    if not gaps.min() < 0 < gaps.max():
        raise InputError(
            f"No unbiased pricing distribution exists: the claim rate {rate:.6g} is not between the lowest "
            f"({rate + gaps.min():.6g}) and the highest ({rate + gaps.max():.6g}) mean price of a head. "
            'Use pricing.balance = "proportional" instead.'
        )
    gaps = gaps / np.abs(gaps).max()

    def tilted(angle: float) -> Floats:
        return np.asarray(softmax(np.log(shares[present]) + np.tan(angle) * gaps))

    distribution = np.zeros_like(shares)
    distribution[present] = tilted(brentq(lambda a: float(tilted(a) @ gaps), -np.pi / 2, np.pi / 2, xtol=1e-15))
    return distribution


def choose_mixing(
    pricing: Pricing, levels: list[str], shares: Floats, best_estimates: Floats, y: Floats, v: Floats
) -> Mixing:
    """Applies `pricing` to a book's best estimates. Rows with no exposure do not count toward balance."""
    rate = float(y[v > 0].sum() / v.sum())
    head_means = best_estimates @ v / v.sum()
    if isinstance(pricing.distribution, dict):
        shares = given_distribution(pricing.distribution, levels)
    elif pricing.distribution == "unbiased":
        shares = unbiased_distribution(shares, head_means, rate)
    mean = float(shares @ head_means)
    if pricing.balance == "proportional":
        return Mixing(distribution=shares.tolist(), scale=rate / mean)
    if pricing.balance == "none":
        return Mixing(distribution=shares.tolist())
    mixing = Mixing(distribution=shares.tolist(), shift=rate - mean)
    if unpriced := int((mixing.fair(best_estimates) <= 0).sum()):
        raise InputError(
            f"A uniform balance of {mixing.shift:.6g} would leave {counted(unpriced, 'policy', 'policies')} with a "
            'price of zero or less. Use pricing.balance = "proportional", with a family other than gaussian.'
        )
    return mixing
