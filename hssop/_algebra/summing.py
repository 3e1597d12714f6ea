"""The sum of any combined matrices, with weights that keep each of its rows accurate."""

import functools
from collections.abc import Sequence

import numpy as np

from hssop._algebra import combine
from hssop._algebra.banded import Banded
from hssop._algebra.chain import formed
from hssop._algebra.parts import ONE, Parts, weights
from hssop._backend import Backend
from hssop._core.form import EPS, Array
from hssop._core.norm import max_abs
from hssop._factor.system import SPREAD
from hssop._fft.toeplitz import Toeplitz


def sum_of(given: Sequence[Parts], hermitian: bool) -> Parts:
    """With ``hermitian``, the sum's Hermitian part, in a shape that is `Parts.symmetric`."""
    if len(given) == 1 and (only := given[0].symmetric() if hermitian else given[0]):
        return only
    if not (n := given[0].core.n):
        return Parts.of_diagonal(n, ONE)
    terms, diagonal = _apart(given)
    diagonal = weights(diagonal.real) if hermitian else diagonal
    if not terms:
        return _diagonal(n, diagonal, hermitian)
    terms = _with_columns_added(terms, hermitian)
    if hermitian and len(terms) == 1:
        half = terms[0].scaled(0.5)
        terms = [only] if (only := terms[0].symmetric()) else [half, half.adjoint()]

    if len(terms) == 1 and _can_take(terms[0], diagonal):
        left, core, right = terms[0]
    else:
        left, right = _with_room_for(*_envelope(terms, hermitian), diagonal)
        terms = [
            Parts(weights(t.left, over=left), t.core, weights(t.right, over=right)) for t in terms
        ]
        core = _added(terms, hermitian)
    if diagonal.any():
        diagonal = weights(weights(diagonal, over=left), over=right)
        diagonal = weights(diagonal.real) if hermitian else diagonal
        core = core.plus(diagonal if diagonal.ndim else diagonal.item())
    return Parts(left, core, right)


def _diagonal(n: int, values: Array, hermitian: bool) -> Parts:
    if not hermitian:
        return Parts.of_diagonal(n, values)
    root = weights(np.sqrt(np.abs(values)))
    if (values >= 0).all():
        return Parts(root, Banded.diagonal_of(n, 1.0), root)
    return Parts(root, Banded.diagonal_of(n, np.sign(values)).tree(combine.WANTED_BY), root)


def _apart(given: Sequence[Parts]) -> tuple[list[Parts], Array]:
    """The terms without their vector diagonals; and the sum of those and of the diagonal terms."""
    terms, diagonal = [], np.zeros(())
    for term in given:
        if not (term.left.any() and term.right.any()):
            continue
        extra: Array | None = ONE
        left, core, right = formed(term)
        if not term.is_diagonal:
            base, keep, extra = core.peeled()
            if extra is not None:
                core = base if keep is None else base.restricted(keep)
            terms += [Parts(left, core, right)] * (_size(core) > 0)
        if extra is not None:
            with np.errstate(all="ignore"):
                diagonal = weights(diagonal + weights(left, extra, right))
    return terms, diagonal


def _size(core: Backend) -> float:
    """What has cancelled is as large as its error."""
    return max(core.magnitude, core.accuracy.error)


def _with_columns_added(terms: list[Parts], hermitian: bool) -> list[Parts]:
    """Toeplitz terms with equal gaps become one ``"fft"`` term, unless they can share a tree."""
    plain, others, gaps = list[tuple[complex, Backend]](), [], None
    for term in terms:
        base, keep, _ = term.core.peeled()
        if term.uniform and base.toeplitz and (not plain or np.array_equal(keep, gaps)):  # type: ignore[arg-type]
            plain.append((weights(term.left, term.right).item(), base))
            gaps = keep
        else:
            others.append(term)
    bases = [base for _, base in plain]
    if len(bases) < 2 or (all(b.method == "hss" for b in bases) and combine.nest(bases)):
        return terms
    if len({base.n for base in bases}) > 1:
        return terms
    total: Backend = Toeplitz.sum_of(plain, hermitian and not others)
    return [Parts.of(total if gaps is None else total.restricted(gaps)), *others]


def _can_take(term: Parts, diagonal: Array) -> bool:
    """Whether the term's own sides leave the diagonal no more uneven than its core can bear."""
    with np.errstate(all="ignore"):
        sizes = np.abs(diagonal) / np.abs(term.left) / np.abs(term.right)
    if not np.isfinite(sizes).all():
        return not diagonal.any()
    # Unevenness costs a solve as many roundings. That is worth it to spare "fft" a tree.
    spread = max(SPREAD, term.core.accuracy.rtol / EPS * (term.core.method == "fft"))
    return term.uniform or bool(sizes.max() <= spread * max(sizes.min(), term.core.magnitude))


def _envelope(terms: Sequence[Parts], hermitian: bool) -> tuple[Array, Array]:
    """Sides that are just large enough to leave each term a core of norm at most 1."""
    if all(term.uniform for term in terms):
        return ONE, ONE
    sizes = [_size(term.core) for term in terms]
    rows, columns = [np.abs(term.left) for term in terms], [np.abs(term.right) for term in terms]

    def largest(sides: Sequence[Array], factors: Sequence[float]) -> Array:
        return weights(functools.reduce(np.maximum, map(weights, sides, factors)))

    def even_share(sides: Sequence[Array]) -> Array:
        triples = zip(terms, sizes, sides, strict=True)
        return largest(sides, [(t.largest * size) ** 0.5 / max_abs(s) for t, size, s in triples])

    def just_enough(sides: Sequence[Array], others: Sequence[Array], given: Array) -> Array:
        pairs = zip(sizes, others, strict=True)
        return largest(sides, [size * max_abs(weights(s, over=given)) for size, s in pairs])

    if hermitian:
        both = weights(np.maximum(even_share(rows), even_share(columns)))
        return both, both
    left = just_enough(rows, columns, even_share(columns))
    return left, just_enough(columns, rows, left)


def _with_room_for(left: Array, right: Array, diagonal: Array) -> tuple[Array, Array]:
    """Sides that cover the diagonal too. The more uneven of them takes more of the excess."""
    if not (left.ndim or right.ndim) or not diagonal.any():
        return left, right
    sizes, (uneven, other) = np.abs(diagonal), (_unevenness(left), _unevenness(right))
    with np.errstate(all="ignore"):
        # Where one side is zero it takes all, since its term has no say in that row or column.
        spare = np.where((left > 0) | (right > 0), sizes / np.maximum(left, right), np.sqrt(sizes))
        left, right = np.where(left > 0, left, spare), np.where(right > 0, right, spare)
        short = left * right < sizes

        def widened(side: Array, opposite: Array, own: float) -> Array:
            share = own / (uneven + other) if uneven + other else 0.5
            return weights(
                np.where(short, side ** (1 - share) / opposite**share * sizes**share, side)
            )

        return widened(left, right, uneven), widened(right, left, other)


def _unevenness(side: Array) -> float:
    logs = np.log(side[side > 0])
    return float(np.ptp(logs)) if logs.size else 0.0


def _added(terms: Sequence[Parts], hermitian: bool) -> Backend:
    """Those with no per-entry data go first, and a band goes on the tree of what is before it."""
    first, *rest = sorted(
        terms, key=lambda t: (isinstance(t.core, Banded), not (t.uniform and t.core.shared))
    )
    if not rest:
        return combine.with_sides(first)
    for count, term in enumerate(rest, 1):
        first = Parts.of(combine.add(first, term, hermitian and count == len(rest)))
    return first.core
