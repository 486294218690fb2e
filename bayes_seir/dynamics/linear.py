"""A fixed matrix times a vector, and the adjoint.

PyTensor's own product adds several reshaping nodes each time, and every node has to be compiled.
"""

import numpy as np

from bayes_seir.arrays import Floats
from bayes_seir.compiling import kernel

_kernel = kernel(fastmath={"contract", "reassoc"})


@_kernel
def forward(vector: Floats, matrix: Floats) -> Floats:
    product = np.empty(len(matrix))
    for row in range(len(matrix)):
        total = 0.0
        for column in range(len(vector)):
            total += matrix[row, column] * vector[column]
        product[row] = total
    return product


@_kernel
def adjoint(vector: Floats, matrix: Floats, product: Floats, weights: Floats) -> Floats:
    """The gradient of Σ `weights` · `product` in `vector`."""
    d_vector = np.zeros(len(vector))
    for row in range(len(matrix)):
        weight = weights[row]
        for column in range(len(vector)):
            d_vector[column] += matrix[row, column] * weight
    return d_vector
