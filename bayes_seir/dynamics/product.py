"""A matrix times a vector, and the adjoint.

PyTensor's own would call BLAS, whose threads get in the way of the chains' for so small a product.
"""

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.compiling import kernel

_kernel = kernel(fastmath={"contract", "reassoc"})


@_kernel
def forward(vector: Floats, matrix: Floats) -> Floats:
    result = np.zeros(len(matrix))
    for row in range(len(matrix)):
        total = 0.0
        for k in range(len(vector)):
            total += matrix[row, k] * vector[k]
        result[row] = total
    return result


@_kernel
def adjoint(vector: Floats, matrix: Floats, result: Floats, weights: Floats) -> Floats:
    d_vector = np.zeros(len(vector))
    for row in range(len(matrix)):
        for k in range(len(vector)):
            d_vector[k] += matrix[row, k] * weights[row]
    return d_vector
