"""Grids: Gaussian processes, solves, determinants, products and draws, each beside its peer."""

import functools
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.signal
import scipy.sparse.linalg as sla

from bench.harness import error, in_new_process, noise, seconds
from hssop import ToeplitzGridOperator, gp, kernels

# The model of the simulated data in the competition of Heaton et al. (2019).
VARIANCE, LENGTH, NUGGET, SPACING = 16.40771, 1 / 0.75, 0.05, 0.009274
KERNEL = VARIANCE * kernels.radial(kernels.matern(0.5, LENGTH), SPACING)


def exponential(length):
    return kernels.radial(kernels.matern(0.5, length))


def cloudy_field(quick):
    """A draw from that model, of which clouds of many sizes hide as much as in the competition."""
    shape = (30, 50) if quick else (300, 500)
    y = gp.sample(KERNEL, shape, noise=NUGGET, rng=0)
    clouds = gp.sample(exponential(shape[0] / 15), shape, rng=1)
    return np.where(clouds < np.quantile(clouds, 105_569 / 150_000), y, np.nan)


def at_all_lags(kernel, grid):
    return kernel(*np.ix_(*(np.arange(1 - side, side) for side in grid)))


def fft_product(kernel, grid):
    """The usual product, with a cached spectrum and two workers."""
    sizes = [scipy.fft.next_fast_len(2 * side - 1, real=True) for side in grid]
    spectrum = scipy.fft.rfftn(at_all_lags(kernel, grid), sizes, workers=2)
    wanted = tuple(slice(side - 1, 2 * side - 1) for side in grid)

    def product(x):
        image = scipy.fft.rfftn(x.reshape(grid), sizes, workers=2)
        image *= spectrum
        return scipy.fft.irfftn(image, sizes, workers=2, overwrite_x=True)[wanted].ravel()

    return product


WINDOWS = {
    "none": lambda share: 1,
    "Strang": lambda share: share < 0.5,
    "T. Chan": lambda share: 1 - share,
    "Bohman": lambda share: (1 - share) * np.cos(np.pi * share) + np.sin(np.pi * share) / np.pi,
}
# Whether the transform is by cosines, and the window on the kernel. The likeliest are first.
PRECONDITIONERS = [(True, "none"), (True, "Bohman"), (True, "T. Chan")]
PRECONDITIONERS += [(False, "Strang"), (False, "Bohman"), (False, "T. Chan")]


def preconditioner(kernel, grid, cosine, window):
    """The inverse of a circulant, or of its like for the cosine transform, if that is definite."""
    values = at_all_lags(kernel, grid)
    lags = np.ix_(*(np.arange(1 - side, side) for side in grid))
    for lag, side in zip(lags, grid, strict=True):
        values *= WINDOWS[window](abs(lag) / side)
    if cosine:
        corner = values[tuple(slice(side - 1, None) for side in grid)]
        spectrum = scipy.fft.dctn(corner, 1, [side + 1 for side in grid])[tuple(map(slice, grid))]
        forward, back = scipy.fft.dctn, scipy.fft.idctn
    else:
        np.add.at(column := np.zeros(grid), lags, values)
        spectrum = scipy.fft.rfftn(column).real
        forward, back = scipy.fft.rfftn, functools.partial(scipy.fft.irfftn, s=grid)
    if spectrum.min() <= 0:
        return None
    return lambda x: back(forward(x.reshape(grid), workers=2) / spectrum, workers=2).ravel()


def on_kept(function, keep):
    def apply(x):
        whole = np.zeros(keep.size)
        whole[keep] = x.ravel()
        return function(whole)[keep]

    return sla.LinearOperator((keep.sum(),) * 2, function if keep.all() else apply, dtype=float)


def by_cg(kernel, grid, keep, b, choice, steps):
    """Return the solution, or None if CG does not converge in that many steps, and its steps."""
    if (inverse := preconditioner(kernel, grid, *choice)) is None:
        return None, 0
    A, M, taken = on_kept(fft_product(kernel, grid), keep), on_kept(inverse, keep), []
    x, failed = sla.cg(A, b, rtol=1e-10, M=M, maxiter=steps, callback=lambda _: taken.append(1))
    return None if failed else x, len(taken)


def race_cg(report, work, kernel, grid, keep, b, **target):
    """The peer has whichever preconditioner takes the least time."""
    times, most = {}, 4000
    for choice in PRECONDITIONERS:
        start = time.perf_counter()
        x, steps = by_cg(kernel, grid, keep, b, choice, most)
        if x is not None:
            times[choice], most = (
                (time.perf_counter() - start, steps),
                min(most, steps + steps // 4),
            )
    best = min(times, key=times.get)
    (ours, theirs), results = report.race(
        lambda: ToeplitzGridOperator(kernel, grid, rtol=1e-10).restrict(keep).solve(b),
        lambda: by_cg(kernel, grid, keep, b, best, 4000)[0],
    )
    exact = on_kept(fft_product(kernel, grid), keep)
    peer = (
        f"FFT and CG, {times[best][1]:,} steps with a {'cosine' if best[0] else 'circulant'} matrix"
    )
    errors = [error(exact @ x, b, 2e-10) for x in results]
    report.compare(work, ours, peer, theirs, errors=errors, **target)


def solves(report):
    report.table("Build + solve on a grid, to a residual of 1e-10")
    y = cloudy_field(report.quick)
    keep, noisy = ~np.isnan(y).ravel(), KERNEL + NUGGET * kernels.white()
    race_cg(report, "A cloudy field", noisy, y.shape, keep, y.ravel()[keep], faster=4)
    grid = (64, 64) if report.quick else (1024, 1024)
    every, b = np.ones(grid, bool).ravel(), noise(*grid).ravel()
    for length, nugget in (5, 0.1), (30, 1.0):
        work = f"Exponential of length {length}, nugget {nugget}, {grid[0]:,}²"
        kernel = exponential(length) + nugget * kernels.white()
        race_cg(report, work, kernel, grid, every, b, within=1.2)


def peak_memory(function, y):
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "y.npy", y)
        return in_new_process(
            "import numpy as np; from hssop import gp, kernels\n"
            f"kernel = {VARIANCE} * kernels.radial(kernels.matern(0.5, {LENGTH}), {SPACING})\n"
            f"gp.{function}(kernel, np.load({str(path)!r}), noise={NUGGET}); print(peak())"
        )[0]


def gaussian_processes(report):
    import gpboost
    import gstools

    y = cloudy_field(report.quick)
    seen = ~np.isnan(y)
    report.table(
        f"A Gaussian process on {y.shape[0]} × {y.shape[1]} points, {seen.sum():,} observed"
    )
    vecchia = gpboost.GPModel(
        gp_coords=SPACING * np.argwhere(seen), cov_function="exponential", gp_approx="vecchia",
        num_neighbors=60,
    )  # fmt: skip
    parameters = np.array([NUGGET, VARIANCE, LENGTH])
    vecchia.neg_log_likelihood(parameters, y[seen])  # which ends its set-up
    (ours, predicting, theirs), (value, (mean, _), approximation) = report.race(
        lambda: gp.log_likelihood(KERNEL, y, noise=NUGGET),
        lambda: gp.predict(KERNEL, y, noise=NUGGET),
        lambda: -vecchia.neg_log_likelihood(parameters, y[seen]),
        budget=5.0,
    )
    A = ToeplitzGridOperator(KERNEL, y.shape, rtol=1e-13).add_diagonal(NUGGET).restrict(seen)
    logdet, weights = A.slogdet().logabsdet, A.solve(y[seen])
    exact = -(logdet + y[seen] @ weights + seen.sum() * np.log(2 * np.pi)) / 2
    error(value, exact, 1e-7 * seen.sum() / abs(exact))
    errors = abs(value - exact), abs(approximation - exact)
    report.compare("Likelihood", ours, "GPBoost, 60 neighbours", theirs, faster=1, errors=errors)
    errors = [error(mean[seen], y[seen] - NUGGET * weights)]
    report.compare("`predict`", predicting, "our likelihood", ours, within=3, errors=errors)
    del A

    grid = (64, 64) if report.quick else (512, 512)
    generator = gstools.SRF(gstools.Exponential(dim=2, len_scale=30))
    (ours, theirs), fields = report.race(
        lambda: gp.sample(exponential(30), grid, rng=0),
        lambda: generator.structured([np.arange(float(side)) for side in grid], seed=0),
    )
    # The mean squared step between neighbours tests the short lags of a single draw.
    errors = [error(np.mean(np.diff(f) ** 2) / 2, 1 - np.exp(-1 / 30), 0.6) for f in fields]
    report.compare(f"One draw, {grid[0]}²", ours, "GSTools", theirs, faster=50, errors=errors)
    likelihood, prediction = (peak_memory(name, y) / 1e9 for name in ("log_likelihood", "predict"))
    report.say(
        f"\nThe log-likelihood is {value:,.4f}, and its errors above are absolute. Peak memory: "
        f"{likelihood:.2f} GB for it (target 2), and {prediction:.2f} GB for `predict` (target 4)."
    )


def tiled_cholesky(A, tile=4096):
    """LAPACK's Cholesky, called on tiles. One call of order 16,384 crashes OpenBLAS 0.3.30."""
    blas, logdet = scipy.linalg.blas, 0.0
    cuts = range(0, len(A), tile)
    tiles = {
        (i, j): np.asfortranarray(A[i : i + tile, j : j + tile])
        for i in cuts
        for j in cuts
        if i <= j
    }
    start = time.perf_counter()
    for k in cuts:
        U = scipy.linalg.cholesky(tiles[k, k], overwrite_a=True, check_finite=False)
        logdet, later = logdet + 2 * np.log(U.diagonal()).sum(), [j for j in cuts if j > k]
        for j in later:
            blas.dtrsm(1.0, U, tiles[k, j], trans_a=1, overwrite_b=1)
            blas.dsyrk(-1.0, tiles[k, j], 1.0, tiles[j, j], trans=1, overwrite_c=1)
            for i in range(k + tile, j, tile):
                blas.dgemm(
                    -1.0, tiles[k, i], tiles[k, j], 1.0, tiles[i, j], trans_a=1, overwrite_c=1
                )
    return time.perf_counter() - start, logdet


def determinants(report):
    report.table("Build + `slogdet` on a grid")
    kernel = exponential(30) + 0.01 * kernels.white()
    side, small = (64, 24) if report.quick else (1024, 128)
    A, ours, theirs = ToeplitzGridOperator(kernel, (small, small), rtol=1e-9), np.inf, np.inf
    dense = A.toarray()
    for _ in range(1 if report.quick else 3):
        start = time.perf_counter()
        ToeplitzGridOperator(kernel, (side, side), rtol=1e-9).slogdet()
        ours = min(ours, time.perf_counter() - start)
        taken, logdet = tiled_cholesky(dense)
        theirs = min(theirs, taken)
    work, errors = (
        f"Exponential, {side:,}², `rtol=1e-9`",
        [error(A.slogdet().logabsdet, logdet, 1e-7)],
    )
    report.compare(work, ours, f"dense Cholesky, {small}²", theirs, faster=1, errors=errors)
    del dense

    side = 12 if report.quick else 40
    kernel = exponential(10) + 0.01 * kernels.white()
    (taken,), _ = report.race(lambda: ToeplitzGridOperator(kernel, (side,) * 3).slogdet())
    report.say(f"\nOn {side}³ points, with length 10 and the default `rtol`: {seconds(taken)}.")


def products(report):
    report.table("Products on a grid")
    kernel = kernels.radial(lambda r: 1 / (1 + r))
    for side, axes, faster in (1024, 2, 1.5), (128, 3, 2):
        grid = (16 if report.quick else side,) * axes
        A, peer, x = (
            ToeplitzGridOperator(kernel, grid),
            fft_product(kernel, grid),
            noise(*grid).ravel(),
        )
        (ours, theirs), (y, exact) = report.race(
            functools.partial(A.dot, x), functools.partial(peer, x)
        )
        work = f"`1 / (1 + r)`, {grid[0]:,}{'²³'[axes - 2]}"
        report.compare(work, ours, "`scipy.fft`", theirs, faster=faster, errors=[error(y, exact)])
    x, psf = noise(*(128 if report.quick else 2048,) * 2), noise(31, 31)
    A, names = ToeplitzGridOperator(psf, x.shape), ("oaconvolve", "fftconvolve")
    with scipy.fft.set_workers(2):
        (ours, *theirs), (y, exact, _) = report.race(
            lambda: A @ x.ravel(),
            *(functools.partial(getattr(scipy.signal, name), x, psf, "same") for name in names),
        )
    work, peer = f"A 31 × 31 array, {len(x):,}²", f"`{names[np.argmin(theirs)]}`"
    report.compare(work, ours, peer, min(theirs), faster=2, errors=[error(y, exact.ravel())])
