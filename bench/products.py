"""Products, whole and partial."""

import numpy as np
import scipy.sparse

from bench import peers
from bench.harness import error, noise, power
from bench.peers import FGN
from hssop import ToeplitzHSSOperator


def against_fft(report, name, n, faster):
    n = report.size(n)
    kernel = FGN if name == "fgn" else peers.low_rank(n)
    T, x, c = ToeplitzHSSOperator(kernel, n), noise(n), peers.column(kernel, n)
    (peer, product), plain = peers.fastest_fft(c), peers.fft_product(c)
    times, (y, other, exact) = report.race(lambda: T @ x, lambda: product(x), lambda: plain(x))
    work, errors = f"{name}, n = {power(n)}", (error(y, exact), error(other, exact))
    report.compare(work, times[0], peer, times[1], faster=faster, errors=errors)
    if (name, n) == ("fgn", 2**20):
        report.compare(work, times[0], "scipy.fft", times[2], faster=5, errors=errors[:1])


def whole(report):
    report.table("One product")
    for case in [
        ("fgn", 2**20, 8),
        ("fgn", 10**6, 8),
        ("low rank", 2**20, 25),
        ("fgn", 2**14, 1),
        ("low rank", 2**12, 1),
        ("fgn", 2**10, None),
    ]:
        against_fft(report, *case)
    n = report.size(2**16)
    T, X = ToeplitzHSSOperator(FGN, n), noise(n, 32)
    F, x = np.asfortranarray(X), X[:, -1].copy()
    (single, *times), (y, *results) = report.race(lambda: T @ x, lambda: T @ X, lambda: T @ F)
    for order, time, Y in zip(("C", "Fortran"), times, results, strict=True):
        work = f"fgn, n = {power(n)}, each of 32 columns, {order} order"
        report.compare(work, time / 32, "one column", single, within=1, errors=[error(Y[:, -1], y)])


def flops(T):
    """Those that the generators call for, by halves, without padding or the repeated sweep up."""
    leaves, *above = T.generators
    total = leaves.count * (leaves.D.size / 2 + leaves.U.size)
    return 2 * (total + sum(g.count * sum(a.size for a in (*g.B, *g.R)) for g in above))


def roofline(report):
    report.table("Share of the machine", "Product", "Flops an entry", "Of GEMM", "Of bandwidth")
    n, m = report.size(2**24), 300 if report.quick else 3000
    A, x, y = noise(m, m), noise(n), noise(n)
    operators = {"fgn": FGN, "low rank": peers.low_rank(n)}
    operators = {name: ToeplitzHSSOperator(kernel, n) for name, kernel in operators.items()}
    products = [lambda T=T: T @ x for T in operators.values()]
    (gemm, copy, *times), _ = report.race(lambda: A @ A, lambda: np.copyto(y, x), *products)
    rate, bandwidth = 2 * m**3 / gemm, 16 * n / copy
    for (name, T), time in zip(operators.items(), times, strict=True):
        shares = flops(T) / time / rate, 24 * n / time / bandwidth  # two reads and a write
        report.row(f"{name}, n = {power(n)}", f"{flops(T) / n:.0f}", *(f"{s:.0%}" for s in shares))
    report.say(f"\nGEMM: {rate / 1e9:.0f} GFLOP/s. Copy, one thread: {bandwidth / 1e9:.0f} GB/s.")


def partial(report):
    report.table("Partial products, fgn")
    n = report.size(2**22)
    T, x, c = ToeplitzHSSOperator(FGN, n), noise(n), peers.column(FGN, n)
    rows, both, lazy = slice(n // 3, n // 3 + 100), np.append(c[:0:-1], c), T.lazy_matvec(x)
    most, scattered = np.flatnonzero(x > -1.3), np.flatnonzero(x > 2.17)

    def direct(rows):
        return np.array([both[n - 1 - i : 2 * n - 1 - i] @ x for i in range(n)[rows]])

    one = slice(rows.start, rows.start + 1)
    calls = [
        lambda i=i: T.partial_matvec(x, i) for i in (rows, one, slice(9, None), most, scattered)
    ]
    (full, hundred, single, *wide, row, dots, dot), (y, part, _, *parts, entry, exact, _) = (
        report.race(
            lambda: T @ x,
            *calls,
            lambda: lazy[rows.start],
            lambda: direct(rows),
            lambda: direct(one),
        )
    )
    size, errors = f"n = {power(n)}", [error(part, exact)]
    report.compare(
        f"100 adjacent rows, {size}", hundred, "full product", full, faster=3, errors=errors
    )
    report.compare(f"100 adjacent rows, {size}", hundred, "dot products", dots, errors=errors)
    report.compare(f"One row, {size}", single, "dot product", dot)
    names = "All but 9 rows, by slice", "90% of the rows, by index", "1.5% of the rows, by index"
    for name, index, time, values in zip(
        names, (slice(9, None), most, scattered), wide, parts, strict=True
    ):
        report.compare(
            name, time, "full product", full, within=1.5, errors=[error(values, y[index])]
        )
    errors = [error(entry, exact[0])]
    report.compare("One row of `lazy_matvec`", row, "full product", full, faster=200, errors=errors)

    n = 2**20 if report.quick else 2**40
    T, (sources, probes) = (
        ToeplitzHSSOperator(FGN, n),
        np.random.default_rng(0).integers(0, n, (2, 10)),
    )
    x = scipy.sparse.coo_array((np.ones(10), (sources,)), shape=(n,))
    times, (y, _) = report.race(
        lambda: T.partial_matvec(x, probes), lambda: ToeplitzHSSOperator(FGN, n)
    )
    errors = [error(y, FGN(probes[:, None] - sources).sum(axis=1))]
    work = f"10 nonzeros, 10 rows, n = {power(n)}"
    report.compare(work, times[0], "the build", times[1], within=0.1, errors=errors)
