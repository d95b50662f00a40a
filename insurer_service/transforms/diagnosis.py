"""Warnings about a design: what is redundant, what has no claims, and what T has lost."""

import numpy as np

from insurer_service.transforms.factors import BandFactor
from insurer_service.transforms.transform import Transform
from shared.design.design import Design
from shared.design.matrix import Matrix
from shared.errors import listing, quoted
from shared.parallel.blocks import on_threads, split
from shared.records import Floats
from shared.solver.families import Family
from shared.solver.leverage import Reduced

_SAMPLE_ROWS = 50_000
_RECOVERABLE = 0.8


def _explained(gram: Floats, known: list[int], wanted: list[int]) -> float:
    """The share of the wanted columns' variance that the known ones, with the intercept, explain."""
    known = [0, *known]
    cross = gram[np.ix_(known, wanted)]
    fitted = np.sum(cross * np.linalg.lstsq(gram[np.ix_(known, known)], cross, rcond=1e-11)[0])
    means = np.sum(gram[0, wanted] ** 2) / gram[0, 0]
    return float((fitted - means) / max(gram[wanted, wanted].sum() - means, 1e-12))


def collinear_factors(transform: Transform, design: Design) -> list[str]:
    (gram,) = on_threads(split(design, np.ones(design.rows)))(lambda block: (block.matrix.gram(*block.data),))
    complement = Reduced.of(gram).complement
    # With a tiny ridge, a column that the earlier ones span leaves a pivot of about that size. A large factor's
    # levels count as the earliest.
    pivots = np.ones(design.width)
    pivots[gram.partition.dense] = np.diag(np.linalg.cholesky(complement + 1e-11 * np.eye(len(complement)))) ** 2
    # Every coded factor has one spare level.
    spare = [t.name for t in transform.terms if t.factor and (pivots[t.columns] < 1e-7).sum() > (t.labels is not None)]
    if not spare:
        return []
    named = listing(map(quoted, dict.fromkeys(spare)))
    return [
        f"Some factors are collinear with others, which say the same thing: {named}. "
        "Prices are unaffected, but the split of the effect between those factors is arbitrary."
    ]


def one_sided_levels(transform: Transform, design: Design, family: Family, y: Floats, v: Floats) -> list[str]:
    if family.name in ("gaussian", "gamma"):
        return []
    causes = {"no claims": design.column_totals(y) <= 0}
    if family.name == "bernoulli":
        causes["only claims (perfect separation)"] = design.column_totals(v - y) <= 0
    # Pairs of levels are often without claims, and are meant to be shrunk.
    paired = {column for term in transform.terms if term.interaction for column in term.columns}
    warnings = []
    for cause, marked in causes.items():
        columns = [int(c) for columns in design.level_columns for c in columns if marked[c] and c not in paired]
        if columns:
            warnings.append(
                f"Levels with {cause} are shrunk toward the rest: {listing(transform.name_columns(columns))}."
            )
    return warnings


def _rank_variance_kept(values: Floats, bands: np.ndarray) -> float:
    """Sorted into bins of share p, ranks keep 1 − Σp³ of their variance."""
    coarse, fine = (1 - np.sum((np.unique(x, return_counts=True)[1] / len(x)) ** 3) for x in (bands, values))
    return float(coarse / fine) if fine > 0 else 1.0


def lost_factors(transform: Transform, values: dict[str, np.ndarray], rows: int) -> list[str]:
    """The heads adjust only for what X̃ holds, so a lost factor can go on proxying the attribute."""
    some = {name: column[:: max(1, rows // _SAMPLE_ROWS)] for name, column in values.items()}
    kept: dict[str, float] = {}
    for factor in transform.factors:
        if isinstance(factor, BandFactor):
            known = some[factor.name][np.isfinite(some[factor.name])]
            kept[factor.name] = _rank_variance_kept(known, factor.bands(known))
    if transform.network and not transform.send_factors:
        encoded = transform.encode(some, len(next(iter(some.values()))))
        hidden = transform.network.scores(encoded)
        both = Design(numbers=np.vstack([hidden, encoded.numbers]), codes=encoded.codes, sizes=encoded.sizes)
        gram = Matrix(both).gram(np.ones(both.rows)).full()
        for term in Transform(factors=transform.factors).terms:
            share = _explained(gram, list(range(1, 1 + len(hidden))), [c + len(hidden) for c in term.columns])
            kept[term.name] = min(share, kept.get(term.name, 1))
    return [
        f"{quoted(name)} cannot be recovered from what the TTP sees ({max(share, 0):.0%} of its variation is kept). "
        "If it stands in for the attribute, part of that stays in the fair price. To keep more of it, give it more "
        "bands with transform.edges, or leave transform.send_factors on."
        for name, share in kept.items()
        if share < _RECOVERABLE
    ]
