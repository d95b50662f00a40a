"""A fitted part, made monotone in the factors that the spec names."""

import numpy as np

from insurer_service.portfolios.book import Book
from insurer_service.pricing.rating import Part
from insurer_service.transforms.monotone import Projection, directions, monotone_steps
from insurer_service.transforms.transform import Transform
from shared.design.matrix import Matrix
from shared.heads.heads import Heads
from shared.heads.splitting import Split
from shared.records import Floats
from shared.solver.scoring import solve


def _columns_with(transform: Transform, names: set[str]) -> list[int]:
    involved = (t for t in transform.terms if names & set(t.interaction.names if t.interaction else [t.name]))
    return [column for term in involved for column in term.columns]


def _boosted(part: Part, project: Projection, columns: list[int]) -> Part:
    """Σ p ρ is not monotone in anything. So the split goes without these columns, and a linear tilt does their work."""
    assert part.split is not None
    cells, weights = project.cells, project.exposure / project.exposure.sum()
    means, matrix, ones = cells.column_totals(weights), Matrix(cells), np.ones(cells.rows)

    def without(coefficients: Floats) -> Floats:
        kept = coefficients.copy()
        kept[:, 0] += kept[:, columns] @ means[columns]
        kept[:, columns] = 0
        return kept

    heads = Heads.linear("log", without(part.heads.members[0].layers[0]))
    split = Split(group_logits=without(part.split.group_logits))
    lost = np.log(part.split.prices(part.heads, cells, ones) / split.prices(heads, cells, ones))
    gram = matrix.gram(weights)
    tilt = solve(gram + np.diag(1e-7 * np.diag(gram) + 1e-12), matrix.totals(lost * weights).T).T
    # The trees are monotone already, and so is the GLM that they start from.
    glm = part.unaware.members[0].layers[0]
    return part.model_copy(
        update={"heads": heads, "split": split, "tilt": Heads.linear("log", project(glm + tilt) - glm)}
    )


def held_monotone(part: Part, book: Book) -> Part:
    transform, asked, fitted = part.transform, book.spec.transform.monotone, book.without_offset()
    design = transform.design(transform.read(book.table), len(book.y)).take(book.fitted)
    project = Projection.of(monotone_steps(transform, asked), design, fitted.v[book.fitted], book.spec.loss_family)
    if part.is_boosted:
        signs = zip(transform.factors, directions(transform.factors, asked), strict=True)
        return _boosted(part, project, _columns_with(transform, {factor.name for factor, sign in signs if sign}))
    heads, unaware = (
        Heads.linear(each.link, project(each.members[0].layers[0])) for each in (part.heads, part.unaware)
    )
    return part.model_copy(update={"heads": heads, "unaware": unaware})
