"""Run the benchmarks, check every answer, and write results.md and scaling.png."""

import argparse
import os
import platform
from importlib.metadata import version
from pathlib import Path

from bench import (
    algebra,
    blocks,
    cluster,
    fitting,
    footprint,
    forecasts,
    functions,
    gaps,
    gaussian,
    gradients,
    grids,
    paper,
    preconditioning,
    products,
    rectangles,
    release,
    rough,
    solves,
    structured,
    summary,
    thresholds,
)
from bench.harness import Report

DEFAULT = {"scaling": solves.scaling, "summary": summary.summary}
PARTS = {
    "release": release.beside_release,
    "products": products.whole,
    "roofline": products.roofline,
    "partial": products.partial,
    "solves": solves.direct,
    "gaps": gaps.solves,
    "scan": solves.scan,
    "rough": rough.solves_and_products,
    "choice": rough.choice,
    "rough-gaps": structured.gaps,
    "bands": structured.bands,
    "triangles": structured.triangles,
    "chirp": structured.chirp,
    "eigenvalues": structured.eigenvalues,
    "thresholds": thresholds.thresholds,
    "one-solve": functions.solves,
    "one-product": functions.products,
    "causal": functions.causal,
    "likelihoods": gaussian.likelihoods,
    "short-likelihoods": forecasts.short_likelihoods,
    "forecasts": forecasts.forecasts,
    "fitting": fitting.fits,
    "grid-gp": grids.gaussian_processes,
    "grid-solves": grids.solves,
    "grid-determinants": grids.determinants,
    "grid-products": grids.products,
    "block-solves": blocks.solves,
    "block-operators": blocks.operators,
    "least-squares": rectangles.least_squares,
    "hankel": rectangles.hankel_products,
    "diffusion": algebra.diffusion,
    "deconvolution": algebra.deconvolution,
    "potential": preconditioning.potential,
    "looseness": preconditioning.looseness,
    "long": footprint.long_vectors,
    "memory": footprint.memory,
    "start": footprint.start_up,
    "dask": cluster.distributed,
    "dask-memory": cluster.memory,
    "paper": paper.tables,
    "jax": gradients.gradients,
    "jax-gaps": gradients.with_gaps,
}
PACKAGES = (
    "hssop",
    "numpy",
    "scipy",
    "numba",
    "pyfftw",
    "ducc0",
    "george",
    "celerite2",
    "gpboost",
    "gstools",
    "slycot",
    "dask",
    "jax",
)


def processor():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    wide = ", AVX-512" * any("avx512f" in line for line in lines)
    return f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores{wide}"


def main():
    parser = argparse.ArgumentParser("python -m bench", description=__doc__)
    parts = PARTS | DEFAULT
    described = f"'all', or any of: {', '.join(parts)} (default: {', '.join(DEFAULT)})"
    parser.add_argument("parts", nargs="*", help=described)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    parser.add_argument("--output", type=Path, default=Path("bench-output"))
    options = parser.parse_args()
    names = list(parts) if options.parts == ["all"] else options.parts or list(DEFAULT)
    if unknown := set(names) - set(parts):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    options.output.mkdir(parents=True, exist_ok=True)

    report = Report(options.quick, options.output)
    versions = ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    report.say(
        f"{processor()}. {platform.system()}, Python {platform.python_version()}, {versions}."
    )
    for number, name in enumerate(names, 1):
        print(f"\n[{number}/{len(names)}] {name}", flush=True)
        parts[name](report)
        (options.output / "results.md").write_text("\n".join(report.lines) + "\n", "utf-8")


if __name__ == "__main__":
    main()
