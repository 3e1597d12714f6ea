"""Factor a tree by the selector's plan, and estimate how far the result can be trusted."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from hssop._dispatch import selector
from hssop._dispatch.plan import Algorithm, Declined, Step
from hssop._hss.apply.product import HSSMultiplier
from hssop._hss.factor import cholesky, ulv, woodbury
from hssop._hss.factor.hermitian import with_one_basis
from hssop._hss.factor.prepare import prepare
from hssop._hss.factor.square_root import square_root_and_inverse
from hssop._hss.norm import estimate_norm
from hssop._native.elimination.cholesky_queue import NotDefiniteError
from hssop._runtime.arrays import EPS, Array
from hssop._runtime.norms import power_iteration
from hssop._runtime.probes import probe_vector
from hssop._structures.accuracy import (
    MIN_RTOL,
    SINGULAR_CONDITION,
    SMALL_FORWARD_ERROR,
    Accuracy,
    Conditioning,
    Determinant,
    negligible_inverse_norm,
    not_definite,
    sign_of,
)
from hssop._structures.hss_matrix import HSSMatrix
from hssop._structures.modified_hss import ModifiedHSS
from hssop._structures.prepared_system import PreparedSystem

# A growth factor this small costs a solve no more than two roundings.
_GROWTH = 16.0
# More growth is allowed if its cost stays this many times below the tree's own error.
_OVERSTATED = 16


class HSSFactors(NamedTuple):
    inverse: HSSMultiplier
    determinant: Determinant
    conditioning: Conditioning
    indefinite: bool = False  # whether it is Hermitian, but has no Cholesky factor


def _most_growth(system: PreparedSystem, accuracy: Accuracy) -> float:
    return max(_GROWTH, accuracy.error / (_OVERSTATED * EPS * system.scale))


def _residual(matrix: HSSMultiplier, inverse: HSSMultiplier, x: Array) -> Array:
    """Return the residual of a solve whose exact answer is ``x``."""
    return matrix.matmat(inverse.matmat(matrix.matmat(x)) - x)


class _Inverse(NamedTuple):
    multiplier: HSSMultiplier
    logdet: float
    angle: float  # of the determinant, in half turns
    bound: float = np.inf  # on its 2-norm


def _by_cholesky(system: PreparedSystem, accuracy: Accuracy) -> _Inverse:
    try:
        hss, logdet, bound = cholesky.inverse(system, _most_growth(system, accuracy))
    except NotDefiniteError:
        raise Declined("the tree is not positive definite") from None
    return _Inverse(HSSMultiplier(ModifiedHSS(hss, True, system.gaps)), logdet, 0.0, bound)


def _by_woodbury(matrix: ModifiedHSS, system: PreparedSystem, accuracy: Accuracy) -> _Inverse:
    """Decline unless a test shows that its solves add little to the tree's own error."""
    with np.errstate(all="ignore"):
        hss, logdet, angle = woodbury.inverse(system)
        if logdet == -np.inf:
            raise Declined("a node's block is singular")
        pair = matrix, ModifiedHSS(hss, False, system.gaps)
        A, inverse, AH, inverse_H = map(HSSMultiplier, [*pair, *(m.adjoint() for m in pair)])
        residuals = partial(_residual, A, inverse), partial(_residual, AH, inverse_H)
        error, _ = power_iteration(*residuals, probe_vector(matrix.n), 2)
    if not error <= max(_GROWTH * EPS * system.scale, accuracy.error / _OVERSTATED):
        raise Declined("its solves are too inaccurate")
    return _Inverse(inverse, logdet, angle)


def factor_hss(matrix: ModifiedHSS, accuracy: Accuracy) -> HSSFactors:
    """Return the inverse of a tree, with its determinant and its conditioning."""
    hss = with_one_basis(matrix.hss) if matrix.hermitian else matrix.hss.single_stage()
    system = prepare(matrix, hss, accuracy.norm)

    def attempt(step: Step) -> tuple[_Inverse, bool]:
        system.require_memory(1.2 if step is Algorithm.HSS_CHOLESKY else 2.3)
        if step is Algorithm.HSS_CHOLESKY:
            return _by_cholesky(system, accuracy), False
        if step is Algorithm.WOODBURY:
            return _by_woodbury(replace(matrix, hss=hss), system, accuracy), False
        inverted, logdet, angle = ulv.inverse(system)
        multiplier = HSSMultiplier(ModifiedHSS(inverted, matrix.hermitian, system.gaps))
        return _Inverse(multiplier, logdet, angle), matrix.hermitian

    plan = selector.tree_factorization(
        matrix.n,
        hermitian=matrix.hermitian,
        scattered=system.hss.levels[0][0].scattered,
        large_diagonal=not matrix.hermitian and matrix.largest_added > system.scale,
    )
    (inverse, logdet, angle, norm), indefinite = plan.run(attempt)
    if logdet == -np.inf:
        return HSSFactors(
            inverse, Determinant(0.0, logdet), Conditioning(np.inf, np.inf), indefinite
        )
    error = accuracy.error + 2 * EPS * system.scale
    if not norm * error < SMALL_FORWARD_ERROR:
        norm = estimate_norm(inverse, enough=negligible_inverse_norm(system.scale, error))
    sign = sign_of(angle, real=matrix.hermitian or matrix.dtype.kind != "c")
    determinant = Determinant(sign, logdet if matrix.n else 0.0)
    return HSSFactors(
        inverse, determinant, Conditioning(norm * system.scale, norm * error), indefinite
    )


def eigenvalues_exceed(matrix: ModifiedHSS, floor: float, norm: float) -> bool:
    """Return True if the eigenvalues of a tree with gaps or a diagonal provably exceed a floor.

    By interlacing, none is below the least eigenvalue of the whole tree plus the least entry of the
    diagonal. That is tested by a shifted Cholesky factorization, in polylog time. ``norm`` is that
    of the whole tree.
    """
    if not (matrix.hermitian and matrix.hss.level_shared) or matrix.modification.is_empty:
        return False
    least = 0.0 if matrix.added_diagonal is None else float(matrix.added_diagonal.real.min())
    lowered = with_one_basis(matrix.hss).shifted(least - floor)
    try:
        cholesky.inverse(PreparedSystem(lowered, norm), np.inf)
    except NotDefiniteError:
        return False
    return True


def hss_square_root(
    matrix: ModifiedHSS, accuracy: Accuracy
) -> tuple[ModifiedHSS, Accuracy, HSSFactors]:
    """Return ``W`` with ``W Wᴴ`` equal to a Hermitian matrix, its accuracy, and its own factors."""
    hss = with_one_basis(matrix.hss)
    system = prepare(matrix, hss, accuracy.norm)
    system.require_memory(3.6)
    try:
        found = square_root_and_inverse(system, _most_growth(system, accuracy))
        inverse = HSSMultiplier(ModifiedHSS(found.inverse, False, system.gaps))
        inverse_norm = estimate_norm(inverse)
        if not (inverse_norm * system.scale**0.5) ** 2 < SINGULAR_CONDITION:
            raise NotDefiniteError
    except NotDefiniteError:
        raise _why_not_definite(matrix, hss, accuracy) from None
    norm = max(system.scale, matrix.largest_added) ** 0.5
    error = (accuracy.error + 2 * EPS * system.scale) * inverse_norm
    sign = sign_of(found.angle, real=matrix.dtype.kind != "c")
    conditioning = Conditioning(inverse_norm * norm, inverse_norm * error)
    factors = HSSFactors(inverse, Determinant(sign, found.logdet), conditioning)
    return ModifiedHSS(found.hss, False, system.gaps), Accuracy(norm, error, accuracy.rtol), factors


def _why_not_definite(matrix: ModifiedHSS, hss: HSSMatrix, accuracy: Accuracy) -> LinAlgError:
    """Blame the tree if its error exceeds rounding, and a shift of that size makes it definite."""
    norm, error, rtol = accuracy
    if not error > MIN_RTOL * norm:
        return not_definite()
    nugget = 2 * error
    try:
        shifted = replace(matrix, hss=hss).add_diagonal(nugget)
        cholesky.inverse(prepare(shifted, shifted.hss, norm), np.inf)
    except NotDefiniteError:
        return not_definite()
    # A smaller rtol cannot help a tree that has stopped at noise. The FFT method has a root of its
    # own only for a Toeplitz matrix.
    remedies = ["a smaller rtol"] * (error <= rtol * norm) + ['method="fft"'] * matrix.level_shared
    return LinAlgError(
        f"the tree is not positive definite, though the matrix may be: built with rtol={rtol:.3g}, "
        f"its error of {error:.0e} exceeds the smallest eigenvalue. "
        + (f"Build with {' or '.join(remedies)}, or add" if remedies else "Add")
        + f" a nugget of {2 * nugget:.0e} with add_diagonal"
    )
