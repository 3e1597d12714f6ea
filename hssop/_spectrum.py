"""Eigenvalues of a Hermitian matrix: from LAPACK if it is small, else from its tree's inertia."""

import scipy.linalg

from hssop._backend import Backend
from hssop._core.blas import serial_blas
from hssop._core.form import Array
from hssop._factor.inertia import Spectrum

_DENSE = 8192  # the largest order that goes to LAPACK
_BISECTION = 10**8  # the fifty counts for one eigenvalue cost as much as LAPACK does at this n³


def count_eigenvalues(backend: Backend, below: float) -> int:
    tree = backend.tree("count_eigenvalues")
    with serial_blas():
        return Spectrum(tree.matrix, tree.accuracy.norm).count(below)


def eigenvalues(backend: Backend, lo: int, hi: int) -> Array:
    n = backend.n
    if n > _DENSE or n**3 > _BISECTION * (hi - lo + 1):
        tree = backend.tree("eigvalsh")
        if len(tree.matrix.form.levels) > 1:  # on a single leaf, every count would call LAPACK
            with serial_blas():
                return Spectrum(tree.matrix, tree.accuracy.norm).eigenvalues(lo, hi)
    return scipy.linalg.eigvalsh(backend.toarray(), subset_by_index=(lo, hi))
