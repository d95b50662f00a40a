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
from shared.solver.elimination import Inverse


def _columns_with(transform: Transform, names: set[str]) -> list[int]:
    """Return the design's columns that involve any of the named factors, alone or in an interaction."""
    columns: list[int] = []
    for term in transform.terms:
        involved = term.interaction.names if term.interaction else [term.name]
        if names.intersection(involved):
            columns.extend(term.columns)
    return columns


def _boosted(part: Part, project: Projection, columns: list[int]) -> Part:
    """Make a part with boosted heads monotone in the given columns.

    Σ p ρ is not monotone in anything. So the split goes without these columns, and a linear tilt does their work.
    """
    assert part.split is not None
    cells = project.cells
    weights = project.exposure / project.exposure.sum()
    means = cells.column_totals(weights)
    matrix = Matrix(cells)
    ones = np.ones(cells.rows)

    def without(coefficients: Floats) -> Floats:
        """Set the columns' coefficients to zero, and move their mean effect into the intercept."""
        kept = coefficients.copy()
        kept[:, 0] += kept[:, columns] @ means[columns]
        kept[:, columns] = 0
        return kept

    heads = Heads.linear("log", without(part.heads.linear_coefficients))
    split = Split(group_logits=without(part.split.group_logits))
    lost = np.log(part.split.prices(part.heads, cells, ones) / split.prices(heads, cells, ones))
    gram = matrix.gram(weights)
    inverse = Inverse(gram.plus_diagonal(1e-7 * gram.diagonal() + 1e-12))
    tilt = inverse.times(matrix.totals(lost * weights)[:, None])[:, 0]
    # The trees are monotone already, and so is the GLM that they start from.
    glm = part.unaware.linear_coefficients
    monotone_tilt = Heads.linear("log", project(glm + tilt) - glm)
    return part.model_copy(update={"heads": heads, "split": split, "tilt": monotone_tilt})


def held_monotone(part: Part, book: Book) -> Part:
    """Replace each head with the monotone one whose prices are nearest to it in deviance."""
    transform, asked = part.transform, book.spec.transform.monotone
    exposure = book.without_offset().v
    design = transform.design(transform.read(book.table), len(book.y)).take(book.fitted)
    project = Projection.of(monotone_steps(transform, asked), design, exposure[book.fitted], book.spec.loss_family)
    if part.is_boosted:
        signs = directions(transform.factors, asked)
        constrained = {factor.name for factor, sign in zip(transform.factors, signs, strict=True) if sign}
        return _boosted(part, project, _columns_with(transform, constrained))

    def projected(heads: Heads) -> Heads:
        return Heads.linear(heads.link, project(heads.linear_coefficients))

    return part.model_copy(update={"heads": projected(part.heads), "unaware": projected(part.unaware)})
