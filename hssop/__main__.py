"""The command ``python -m hssop compile``, which solves small problems that reach every loop.

`.ci/run` runs it before the tests, and fails if they then compile any loop of ours.
"""

import argparse
import contextlib
import sys
import warnings
from functools import partial

import numpy as np
from tqdm import tqdm

from hssop import (
    BlockToeplitzOperator,
    HSSOperator,
    ToeplitzGridOperator,
    ToeplitzHSSOperator,
    gp,
    kernels,
    lstsq_toeplitz,
    matmul_toeplitz,
    solve_block_toeplitz,
    solve_toeplitz,
)
from hssop._runtime.arrays import Array
from hssop._runtime.cache import UNSAVED

# Each family of problems is real or complex, as its `phase` is 1 or i.
_N = 3000
_LAGS = np.arange(_N)
_NOISE = np.random.default_rng(0).random(_N)
_KEPT = _NOISE < 0.9
_SMOOTH = kernels.fgn(0.8)


def _rough(phase: complex, n: int = _N) -> Array:
    """Return the first column of a positive definite matrix that has no tree of low rank."""
    return np.append(n, phase * _NOISE[1:n])


def _solve(A: HSSOperator) -> None:
    A.solve(np.ones(A.shape[0]))
    A.slogdet()


def _estimate_condition(nearly_singular: HSSOperator) -> None:
    with contextlib.suppress(np.linalg.LinAlgError), warnings.catch_warnings(action="ignore"):
        _solve(nearly_singular)


def _trees(phase: complex) -> None:
    T = ToeplitzHSSOperator(lambda k: phase * _SMOOTH(k), _N, t0=_N)
    unsymmetric = ToeplitzHSSOperator((_SMOOTH, _SMOOTH / 2), _N, t0=phase * _N)
    for A in T, T.add_diagonal(_NOISE), unsymmetric, unsymmetric.add_diagonal(_NOISE):
        _solve(A)
        _solve(A.restrict(_KEPT))
    _solve(T.sqrt_factor())
    _solve(T @ unsymmetric + T)
    T.count_eigenvalues(_N)
    T.partial_matvec(_NOISE, [0, 1])
    ToeplitzHSSOperator(_SMOOTH, _N, t0=phase)


def _exact_matrices(phase: complex) -> None:
    T = ToeplitzHSSOperator(_rough(phase), method="fft")
    _solve(T.restrict(_LAGS % 1000 > 50))
    ToeplitzHSSOperator(_rough(phase, 40)).cholesky().toarray()
    correlated = ToeplitzHSSOperator((0.999 * phase) ** _LAGS, method="fft")
    for L in T.cholesky(), correlated.cholesky():
        L.solve(L @ _NOISE)
    zero_diagonal = phase * _NOISE * (_LAGS > 0), _NOISE[::-1]
    _solve(ToeplitzHSSOperator(zero_diagonal, method="fft"))


def _bands_and_triangles(phase: complex) -> None:
    band, n = _rough(phase) * (_LAGS < 4), 2050  # which leaves a triangle a narrow last block
    for given in band, (band, 2 * band), (band, 0 * band), (_rough(phase, n), np.zeros(n)):
        T = ToeplitzHSSOperator(given, method="fft")
        _solve(T.add_diagonal(_NOISE[: T.shape[0]]))
    c, r = (np.append([1e-13, beside], np.zeros(_N - 1)) for beside in (phase, -1))
    _estimate_condition(ToeplitzHSSOperator((c, r), method="fft"))


def _one_shot(phase: complex) -> None:
    c, b = _rough(phase, 20), _NOISE[:20]
    solve_toeplitz(c, b)
    solve_toeplitz((c, 0 * c), b)
    matmul_toeplitz(c, b)
    lstsq_toeplitz((phase * _NOISE, _NOISE[:-9]), _NOISE)


def _blocks(phase: complex) -> None:
    c = _rough(phase, _N // 2)[:, None, None] * np.array([[2, 1], [1, 2]])
    solve_block_toeplitz(c[:10], _NOISE[:20])
    T = BlockToeplitzOperator(c, method="fft")
    _solve(T)
    T.cholesky().solve(_NOISE)
    c[3:] = 0
    _solve(BlockToeplitzOperator((c, 0 * c), method="fft"))


def _grids(phase: complex) -> None:
    on_grid = partial(ToeplitzGridOperator, grid=(60, 50), method="hss")
    hermitian = on_grid(lambda i, j: phase ** np.sign(i) * np.exp(-np.hypot(i, j)), t0=99)
    for A in hermitian, on_grid(phase * kernels.radial(kernels.matern(0.5, 3))):
        _solve(A)
        _solve(A.restrict(_KEPT))
    _estimate_condition(on_grid([[0.55, phase]]))


def _processes() -> None:
    y = np.where(_KEPT, _NOISE, np.nan)
    gp.log_likelihood(_SMOOTH, y)
    gp.predict(_SMOOTH, y[:50])
    gp.predict(_SMOOTH, y, noise=0.1)
    gp.predict(_rough(1.0), y, noise=0.1)


def main() -> None:
    parser = argparse.ArgumentParser("python -m hssop")
    parser.add_subparsers(dest="command", required=True).add_parser(
        "compile",
        help="compile every loop ahead of use",
        description="Compile every loop for this processor, and keep the result in NUMBA_CACHE_DIR "
        "if that is set, or else beside the package, or else in this user's cache folder.",
    )
    parser.parse_args()
    families = _trees, _exact_matrices, _bands_and_triangles, _one_shot, _blocks, _grids
    problems = [partial(family, phase) for phase in (1.0, 1j) for family in families]
    for solve in tqdm([*problems, partial(_processes)], "Compiling", unit="family", disable=None):
        solve()
        if UNSAVED:
            sys.exit(f"hssop cannot keep its loops: {UNSAVED[0]}. Set NUMBA_CACHE_DIR")
    print("hssop has compiled its loops.")


if __name__ == "__main__":
    main()
