"""The four tables of Lepilov and Xia, recomputed; and the growth of the build time."""

import numpy as np
import scipy.linalg

from bench.harness import power, seconds
from hssop import ToeplitzHSSOperator, proxy

published = ToeplitzHSSOperator.from_proxy_points

FIRST = dict(zip(range(16, 81, 8), [21, 27, 34, 39, 47, 53, 59, 65, 72], strict=True))
SECOND = {(2048, 1): 26, (4096, 1): 27, (4096, 2): 27}
SECOND |= {(n, levels): 28 for n in (8192, 16384) for levels in range(1, n.bit_length() - 10)}
TREES = [(2048, 2), (2048, 4), (8192, 4), (8192, 6), (16384, 6), (16384, 7)]
THIRD = {
    32: 1e-13 * np.array([5.4863, 2.9697, 7.7119, 3.3541, 6.9370, 3.4362]),
    48: 1e-13 * np.array([2.0441, 9.3656, 3.2532, 1.0675, 2.9239, 1.0933]),
}
FOURTH = {
    32: 1e-14 * np.array([7.1041, 5.9208, 8.1024, 6.1210, 9.4705, 6.1585]),
    48: 1e-14 * np.array([1.7926, 1.1841, 2.1102, 1.2407, 2.5062, 1.2521]),
}


def fewest(passes):
    return next((points for points in range(1, 200) if passes(points)), "never")


def cosine_points(n, inner, outer):
    """With the radii as fractions of the node's size."""
    m = n // 2
    x, y = np.arange(m // 4, 3 * m // 4), np.arange(m, n)
    discs = {"center": (m - 1) / 2, "inner": inner * m, "outer": outer * m}

    def kernel(x, y):
        return np.cos(np.pi / 4 * (y - x))

    def passes(points):
        U, V = proxy.low_rank(kernel, x, y, points=points, **discs)
        return np.linalg.norm(U @ V.T - kernel(x[:, None], y)) < 1e-6

    return fewest(passes)


def first_table(report):
    report.table("Table 1: points for cos(πk/4), to 1e-6", "n", *FIRST)
    report.row("Published", *FIRST.values())
    for name, radii in {"m√2/4": (0.25, 0.5), "m/2": (0.25, 1), "m√2/2": (0.5, 1)}.items():
        report.row(f"Ours, radius {name}", *(cosine_points(n, *radii) for n in FIRST))


def top_block_error(n, levels, points):
    def kernel(k):
        return np.cos(np.pi * k / n)

    g = published(kernel, n, levels=levels, points=points, rank=points).generators
    U = g[0].U
    for level in g[1:-1]:
        U = np.vstack([U @ R for R in level.R])
    # cos(a - b) has rank 2, so the difference has small factors and its norm is exact.
    angles = np.pi * np.arange(n) / n
    exact = np.column_stack([np.cos(angles), np.sin(angles)])
    top, bottom = exact[: n // 2], exact[n // 2 :]
    left, right = (
        np.linalg.qr(np.c_[U @ g[-1].B[0], -top], "r"),
        np.linalg.qr(np.c_[U, bottom], "r"),
    )
    size = np.linalg.norm(np.linalg.qr(top, "r") @ np.linalg.qr(bottom, "r").T)
    return np.linalg.norm(left @ right.T) / size


def whole_proxy_error(n, points):
    """Of the proxy expansion alone, on the middle half of the top block's rows."""
    m = n // 2
    x, y = np.arange(m // 4, 3 * m // 4, m // 256), np.arange(m, n, m // 256)
    discs = {"center": (m - 1) / 2, "inner": m / 4, "outer": m / 2}
    U, V = proxy.low_rank(lambda x, y: np.cos(np.pi * (y - x) / n), x, y, points=points, **discs)
    exact = np.cos(np.pi * (y - x[:, None]) / n)
    return np.linalg.norm(U @ V.T - exact) / np.linalg.norm(exact)


def second_table(report):
    heads = "n", "Levels", "Published", "Ours, rank = points", "Proxy expansion alone"
    report.table("Table 2: points for cos(πk/n), to 1e-10 on the top block", *heads)
    points = 24
    for (n, levels), printed in list(SECOND.items())[: 1 if report.quick else None]:
        # The leaves of the shallowest trees are large, so search from the last answer.
        while top_block_error(n, levels, points) >= 1e-10:
            points += 1
        while points > 1 and top_block_error(n, levels, points - 1) < 1e-10:
            points -= 1
        report.row(
            n, levels, printed, points, fewest(lambda p, n=n: whole_proxy_error(n, p) < 1e-10)
        )


def sides(name, n):
    lags = np.arange(n)
    if name == "parabola":
        return (lags - n / 2) ** 2, (lags - n / 2) ** 2
    row = np.append(0, n / lags[1:])
    return -row, row


def frobenius_error(T, c, r):
    n, both = len(c), np.append(r[:0:-1], c)
    columns = np.lib.stride_tricks.sliding_window_view(both, n)[::-1]
    squares = np.zeros(2)
    for first in range(0, n, 512):
        exact = columns[first : first + 512].T
        squares += np.sum((T @ np.eye(512, n, first).T - exact) ** 2), np.sum(exact**2)
    return np.sqrt(squares[0] / squares[1])


def numerical_rank(c, r):
    """Of the top off-diagonal block, to 1e-14 of its norm, by a randomized SVD."""
    m = len(c) // 2
    block = scipy.linalg.toeplitz(r[m:0:-1], r[m:])
    Q = np.linalg.qr(block @ np.random.default_rng(0).standard_normal((m, 100)))[0]
    values = np.linalg.svd(Q.T @ block, compute_uv=False)
    return np.count_nonzero(values > 1e-14 * values[0])


def error_table(report, title, name, printed, ranks):
    heads = [f"{who}, {p} points" for p in printed for who in ("Published", "Ours")]
    report.table(title, "n", "Levels", *heads, "Published rank", "Our rank")
    for i, (n, levels) in enumerate(TREES[1:2] if report.quick else TREES, int(report.quick)):
        c, r = sides(name, n)
        cells = []
        for points, errors in printed.items():
            ours = frobenius_error(published((c, r), levels=levels, points=points, rank=28), c, r)
            cells += [f"{errors[i]:.1e}", f"{ours:.1e}" + " (over 3×)" * bool(ours > 3 * errors[i])]
        report.row(n, levels, *cells, ranks[i], numerical_rank(c, r))


def build_times(report):
    report.table("Build time, Cauchy kernel", "n", "As published (32 points, rank 28)", "Default")
    exponents = [10, 12, 14] if report.quick else range(10, 51, 5)
    cauchy, rows = (lambda k: -1 / k, lambda k: 1 / k), []
    options = {"t0": 0, "check_lags": 0}  # the scan's fixed cost would flatter the slope
    for e in exponents:
        times, _ = report.race(
            lambda e=e: published(cauchy, 2**e, levels=e - 7, points=32, rank=28, **options),
            lambda e=e: ToeplitzHSSOperator(cauchy, 2**e, **options),
            budget=0.5,
        )
        report.row(power(2**e), *map(seconds, times))
        rows.append(times)
    slopes = np.polyfit(np.log(exponents), np.log(rows), 1)[0]
    report.row("Power of log n (the paper's bound: 5)", *(f"{slope:.1f}" for slope in slopes))


def tables(report):
    first_table(report)
    second_table(report)
    error_table(report, "Table 3: Frobenius error for (k − n/2)²", "parabola", THIRD, [3] * 6)
    error_table(
        report, "Table 4: Frobenius error for n/k", "cauchy", FOURTH, [26, 26, 30, 30, 33, 33]
    )
    build_times(report)
