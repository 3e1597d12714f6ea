"""Evaluate the sum of any scaled matrices, with scalings that keep each of its rows accurate."""

import functools
from collections.abc import Sequence

import numpy as np

from hssop._algebra import combine
from hssop._algebra.chain import multiplied_out
from hssop._algebra.scaling import UNIT_SCALE, DiagonallyScaled, scale_factors
from hssop._dispatch import selector
from hssop._dispatch.plan import Algorithm
from hssop._matrices.banded import BandedMatrix
from hssop._matrices.grid import GridMatrix
from hssop._matrices.matrix import Matrix
from hssop._matrices.toeplitz import ToeplitzMatrix
from hssop._runtime.arrays import EPS, Array
from hssop._runtime.norms import max_abs


def evaluate_sum(given: Sequence[DiagonallyScaled], hermitian: bool) -> DiagonallyScaled:
    """Return the sum, or with ``hermitian`` its Hermitian part, in a form that is
    `DiagonallyScaled.symmetric`.
    """
    if len(given) == 1 and (only := given[0].symmetric() if hermitian else given[0]):
        return only
    if not (n := given[0].core.n):
        return DiagonallyScaled.of_diagonal(n, UNIT_SCALE)
    terms, diagonal = _split_diagonals(given)
    diagonal = scale_factors(diagonal.real) if hermitian else diagonal
    if not terms:
        return _diagonal(n, diagonal, hermitian)
    terms = _with_tables_added(_with_columns_added(terms, hermitian), hermitian)
    if hermitian and len(terms) == 1:
        half = terms[0].scaled(0.5)
        terms = [only] if (only := terms[0].symmetric()) else [half, half.adjoint()]

    if len(terms) == 1 and terms[0].core.on_grid and diagonal.any():
        left, core, right = _without_zeros(terms[0], diagonal)
    elif len(terms) == 1 and _suits_diagonal(terms[0], diagonal):
        left, core, right = terms[0]
    else:
        left, right = _cover_diagonal(*_envelope(terms, hermitian), diagonal)
        terms = [
            DiagonallyScaled(
                scale_factors(t.left, over=left), t.core, scale_factors(t.right, over=right)
            )
            for t in terms
        ]
        core = _added(terms, hermitian)
    if diagonal.any():
        diagonal = scale_factors(scale_factors(diagonal, over=left), over=right)
        diagonal = scale_factors(diagonal.real) if hermitian else diagonal
        if core.on_grid and (left.ndim or right.ndim):  # a huge number must stay apart from it too
            diagonal = np.broadcast_to(diagonal, n)
        core = core.add_diagonal(diagonal if diagonal.ndim else diagonal.item())
    return DiagonallyScaled(left, core, right)


def _diagonal(n: int, values: Array, hermitian: bool) -> DiagonallyScaled:
    if not hermitian:
        return DiagonallyScaled.of_diagonal(n, values)
    root = scale_factors(np.sqrt(np.abs(values)))
    if (values >= 0).all():
        return DiagonallyScaled(root, BandedMatrix.from_diagonal(n, 1.0), root)
    return DiagonallyScaled(
        root, BandedMatrix.from_diagonal(n, np.sign(values)).as_tree(combine.COMBINING), root
    )


def _split_diagonals(given: Sequence[DiagonallyScaled]) -> tuple[list[DiagonallyScaled], Array]:
    """Return the terms without their added diagonals, and the sum of those and of the diagonal
    terms.
    """
    terms, diagonal = [], np.zeros(())
    for term in given:
        if not (term.left.any() and term.right.any()):
            continue
        added: Array | None = UNIT_SCALE
        left, core, right = multiplied_out(term)
        if not term.is_diagonal:
            base, (keep, added) = core.unmodified()
            if added is not None:
                core = base if keep is None else base.restricted(keep)
            terms += [DiagonallyScaled(left, core, right)] * (_size(core) > 0)
        if added is not None:
            with np.errstate(all="ignore"):
                diagonal = scale_factors(diagonal + scale_factors(left, added, right))
    return terms, diagonal


def _size(core: Matrix) -> float:
    """Return the size of a core. One that has cancelled is as large as its error."""
    return max(core.magnitude, core.accuracy.error)


def _with_columns_added(terms: list[DiagonallyScaled], hermitian: bool) -> list[DiagonallyScaled]:
    """Make (block) Toeplitz terms with equal gaps into one ``"fft"`` term, or leave it to trees."""
    toeplitz_terms, others, gaps = list[tuple[complex, Matrix]](), [], None
    for term in terms:
        base, own = term.core.unmodified()
        if term.uniform and base.block_size and (not toeplitz_terms or own.has_gaps(gaps)):
            toeplitz_terms.append((scale_factors(term.left, term.right).item(), base))
            gaps = own.keep
        else:
            others.append(term)
    bases = [base for _, base in toeplitz_terms]
    if len(bases) < 2 or len({base.n for base in bases}) > 1:
        return terms
    trees = all(base.method == "hss" for base in bases)
    plan = selector.toeplitz_sum(
        bases[0].n, all_trees=trees, leaves_nest=trees and combine.leaves_nest(bases)
    )
    if plan.choice() is Algorithm.TREE_TRAVERSAL:
        return terms
    total: Matrix = ToeplitzMatrix.from_sum(toeplitz_terms, hermitian and not others)
    return [DiagonallyScaled.of(total if gaps is None else total.restricted(gaps)), *others]


def _with_tables_added(terms: list[DiagonallyScaled], hermitian: bool) -> list[DiagonallyScaled]:
    """Make the kernels on one grid that have equal gaps into one term."""
    kernels, others, gaps = list[tuple[complex, GridMatrix]](), [], None
    for term in terms:
        base, own = term.core.unmodified()
        if not (term.uniform and isinstance(base, GridMatrix)) or (
            kernels and not (base.table.grid == kernels[0][1].table.grid and own.has_gaps(gaps))
        ):
            others.append(term)
        else:
            kernels.append((scale_factors(term.left, term.right).item(), base))
            gaps = own.keep
    if len(kernels) < 2:
        return terms
    total: Matrix = GridMatrix.from_sum(kernels, hermitian and not others)
    return [DiagonallyScaled.of(total if gaps is None else total.restricted(gaps)), *others]


def _without_zeros(term: DiagonallyScaled, diagonal: Array) -> DiagonallyScaled:
    """Raise the scalings of the rows and columns that are only rounding beside the diagonal.

    The diagonal can then be divided by them and added to the core. A grid's solvers allow for one
    that is uneven, and its tree cannot take up scalings.
    """

    def raised(scaling: Array, other: Array) -> Array:
        least = EPS / 4 * np.abs(diagonal) / (_size(term.core) * max_abs(other))
        return scale_factors(np.where(np.abs(scaling) < least, least, scaling))

    if term.uniform:
        return term
    left, core, right = term
    left, right = (
        raised(left, right) if left.ndim else left,
        raised(right, left) if right.ndim else right,
    )
    return DiagonallyScaled(left, core, right)


def _suits_diagonal(term: DiagonallyScaled, diagonal: Array) -> bool:
    """Return whether the term's own scalings leave the diagonal even enough to add to its core."""
    with np.errstate(all="ignore"):
        sizes = np.abs(diagonal) / np.abs(term.left) / np.abs(term.right)
    if not np.isfinite(sizes).all():
        return not diagonal.any()
    fft_rtol = term.core.accuracy.rtol * (term.core.method == "fft")
    return term.uniform or not selector.needs_equilibration(sizes, term.core.magnitude, fft_rtol)


def _envelope(terms: Sequence[DiagonallyScaled], hermitian: bool) -> tuple[Array, Array]:
    """Return scalings that are just large enough to leave each term a core of norm at most 1."""
    if all(term.uniform for term in terms):
        return UNIT_SCALE, UNIT_SCALE
    sizes = [_size(term.core) for term in terms]
    rows, columns = [np.abs(term.left) for term in terms], [np.abs(term.right) for term in terms]

    def largest(scalings: Sequence[Array], factors: Sequence[float]) -> Array:
        return scale_factors(functools.reduce(np.maximum, map(scale_factors, scalings, factors)))

    def even_share(scalings: Sequence[Array]) -> Array:
        triples = zip(terms, sizes, scalings, strict=True)
        return largest(scalings, [(t.largest * size) ** 0.5 / max_abs(s) for t, size, s in triples])

    def just_enough(scalings: Sequence[Array], others: Sequence[Array], given: Array) -> Array:
        pairs = zip(sizes, others, strict=True)
        return largest(
            scalings, [size * max_abs(scale_factors(s, over=given)) for size, s in pairs]
        )

    if hermitian:
        both = scale_factors(np.maximum(even_share(rows), even_share(columns)))
        return both, both
    left = just_enough(rows, columns, even_share(columns))
    return left, just_enough(columns, rows, left)


def _cover_diagonal(left: Array, right: Array, diagonal: Array) -> tuple[Array, Array]:
    """Enlarge scalings to cover a diagonal. The more uneven of them takes more of the excess."""
    if not (left.ndim or right.ndim) or not diagonal.any():
        return left, right
    sizes, (uneven, other) = np.abs(diagonal), (_unevenness(left), _unevenness(right))
    with np.errstate(all="ignore"):
        # Where one scaling is zero it takes all, since its term is absent from that row or column.
        spare = np.where((left > 0) | (right > 0), sizes / np.maximum(left, right), np.sqrt(sizes))
        left, right = np.where(left > 0, left, spare), np.where(right > 0, right, spare)
        short = left * right < sizes

        def widened(scaling: Array, opposite: Array, own: float) -> Array:
            share = own / (uneven + other) if uneven + other else 0.5
            return scale_factors(
                np.where(short, scaling ** (1 - share) / opposite**share * sizes**share, scaling)
            )

        return widened(left, right, uneven), widened(right, left, other)


def _unevenness(scaling: Array) -> float:
    logs = np.log(scaling[scaling > 0])
    return float(np.ptp(logs)) if logs.size else 0.0


def _added(terms: Sequence[DiagonallyScaled], hermitian: bool) -> Matrix:
    """Add the terms. Level-shared ones go first, and a band goes on the tree of those before it."""
    first, *rest = sorted(
        terms,
        key=lambda t: (isinstance(t.core, BandedMatrix), not (t.uniform and t.core.level_shared)),
    )
    if not rest:
        return combine.absorb_scalings(first)
    for count, term in enumerate(rest, 1):
        first = DiagonallyScaled.of(combine.add(first, term, hermitian and count == len(rest)))
    return first.core
