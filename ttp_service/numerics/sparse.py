"""A design as a sparse matrix, for sums over each person's rows."""

import numpy as np
from scipy import sparse

from shared.modelling.design import Design


def sparse_rows(design: Design) -> sparse.csr_array:
    dense = np.repeat(np.arange(1 + len(design.numbers))[:, None], design.rows, axis=1)
    levels = [columns[codes] for columns, codes in zip(design.level_columns, design.codes, strict=True)]
    columns = np.vstack([dense, *levels]).T
    values = np.vstack([np.ones(design.rows), design.numbers, np.ones(design.codes.shape)]).T
    starts = np.arange(design.rows + 1) * columns.shape[1]
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(design.rows, design.width))
