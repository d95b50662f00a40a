"""A design as a sparse matrix, for sums over each person's rows."""

import numpy as np
from scipy import sparse

from shared.design.arrowhead import Arrowhead
from shared.design.design import Design
from shared.design.partition import Partition


def sparse_rows(design: Design) -> sparse.csr_array:
    dense = 1 + len(design.numbers)
    shape = (design.rows, dense + len(design.sizes))
    columns, values = np.empty(shape, np.int32), np.ones(shape)
    columns[:, :dense], values[:, 1:dense] = np.arange(dense), design.numbers.T
    columns[:, dense:] = design.codes.T + np.array([own[0] for own in design.level_columns], np.int32)
    starts = np.arange(design.rows + 1) * shape[1]
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(design.rows, design.width))


def as_arrowhead(gram: sparse.csr_array, partition: Partition) -> Arrowhead:
    """Convert a sparse symmetric matrix that has nothing between two levels of the large factor."""
    dense_rows = gram[partition.dense].toarray()
    border = dense_rows[:, None, partition.levels]
    return Arrowhead(partition, dense_rows[:, partition.dense], border, gram.diagonal()[None, None, partition.levels])
