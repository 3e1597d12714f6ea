"""`generators` against the definition of an HSS matrix, and the published construction."""

import numpy as np
import pytest
from oracles import assert_close, backward_error, dense, norm
from strategies import tree

from hssop import ToeplitzHSSOperator, kernels


def expand(generators):
    """The matrix that the generators define, built node by node."""

    def each_node(level):
        return [level] * level.count + [level.last] * (level.last is not None)

    nodes = [(leaf.D, leaf.U) for leaf in each_node(generators[0])]
    for level in generators[1:]:
        children, nodes = iter(nodes), []
        for node in each_node(level):
            blocks, bases = zip(*(next(children) for _ in node.R), strict=True)
            D = blocks[0]
            if node.B:
                upper, lower = (bases[i] @ node.B[i] @ bases[1 - i].conj().T for i in (0, 1))
                D = np.block([[blocks[0], upper], [lower, blocks[1]]])
            assert len(D) == node.size
            nodes.append((D, np.vstack([U @ R for U, R in zip(bases, node.R, strict=True)])))
    return nodes[0][0]


def published(given, n, **options):
    options = {"levels": 3, "points": 32, "rank": 28} | options
    return ToeplitzHSSOperator.from_proxy_points(given, n, **options)


@pytest.mark.parametrize("n", [5, 256, 301, 523])
@pytest.mark.parametrize("given", [kernels.grunwald(1.5), lambda k: np.exp(0.1j * k) / (1 + k)])
def test_generators_define_the_matrix(given, n):
    generators = tree(given, n, leaf_size=16).generators
    assert_close(expand(generators), dense(given, n), 1e-12)
    with pytest.raises(ValueError, match="read-only"):
        generators[0].D[0, 0] = 1


def test_published_generators_are_entries_and_interpolation_shared_by_all_kernels():
    n = 1024
    M, T = dense(kernels.logarithmic(), n), published(kernels.logarithmic(), n)
    assert T.ranks == (92, 120, 148)
    assert_close(expand(T.generators), M, 1e-12)
    other = published(kernels.gaussian(300), n).generators
    assert np.array_equal(T.generators[0].U, other[0].U)
    assert np.abs(other[0].U).max() <= 2
    for ours, theirs in zip(T.generators[1:], other[1:], strict=True):
        assert all(np.array_equal(a, b) for a, b in zip(ours.R, theirs.R, strict=True))
        assert np.isin(ours.B[0], M[0]).all()


def test_the_papers_accuracy_is_reached():
    n = 2048
    for given, t0, printed in [
        (lambda k: (k - n / 2) ** 2, None, 2.9697e-13),
        ((lambda k: -n / k, lambda k: n / k), 0, 5.9208e-14),
    ]:
        M = dense(given, n, t0)
        error = np.linalg.norm(published(given, n, levels=4, t0=t0).toarray() - M)
        assert error <= 3 * printed * np.linalg.norm(M)


@pytest.mark.parametrize(
    ("kernel", "rank"), [(lambda k: np.cos(np.pi * k / 4), 28), (kernels.fgn(0.8), 4)]
)
def test_the_published_construction_fails_honestly(kernel, rank):
    T, M = published(kernel, 1536, rank=rank), dense(kernel, 1536)
    error = norm(T.toarray() - M) / norm(M)
    assert 1e-6 < error < 10 * T.error_estimate


def test_every_method_works_on_the_published_construction(rng):
    n, kernel = 768, kernels.fgn(0.8)
    T, M, b = published(kernel, n), dense(kernel, n), rng.standard_normal(n)
    assert backward_error(M, T.solve(b), b) < 1e-11
    assert_close(T.slogdet(), np.linalg.slogdet(M), 1e-8)
    assert_close(T.partial_matvec(b, [5, -1]), (M @ b)[[5, -1]], 1e-10)
    assert_close(T.eigvalsh((0, 0)), np.linalg.eigvalsh(M)[:1], 1e-9)
    assert_close(T.trace_solve(tree(kernel, n)), n, 1e-7)
    W = T.restrict(b > 0).sqrt_factor().toarray()
    assert_close(W @ W.T, M[np.ix_(b > 0, b > 0)], 1e-10)


@pytest.mark.parametrize(
    ("n", "options", "message"),
    [
        (100, {}, "divide"),
        (2**20, {}, "leaf"),
        (64, {"rank": 33}, "rank"),
        (64, {"levels": -1}, "levels"),
    ],
)
def test_bad_input(n, options, message):
    with pytest.raises(ValueError, match=message):
        published(kernels.fgn(0.8), n, **options)
