"""Draw the block structure and the proxy geometry of real operators, and the examples' plots.

Usage: python docs/figures.py [folder]
"""

import contextlib
import runpy
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Rectangle

from hssop import ToeplitzHSSOperator, kernels, proxy


def draw_blocks(axes, T):
    below = []
    for level in T.generators:
        nodes, start = [level] * level.count + [level.last] * (level.last is not None), 0
        for index, node in enumerate(nodes):
            if node.D is not None:
                axes.add_patch(Rectangle((start, start), node.size, node.size, fc="#345", ec="w"))
            if node.B:
                left = below[2 * index].size
                spans = (start, left), (start + left, node.size - left)
                for B, (row, height), (column, width) in zip(
                    node.B, spans, spans[::-1], strict=True
                ):
                    axes.add_patch(Rectangle((column, row), width, height, fc="#cde", ec="w"))
                    centre = column + width / 2, row + height / 2
                    axes.text(*centre, min(B.shape), ha="center", va="center", size=7)
            start += node.size
        below = nodes
    n = T.shape[0]
    axes.set(xlim=(0, n), ylim=(n, 0), aspect=1, title="Dense leaves, and the order of each B")


def draw_proxies(axes, T, points):
    leaf = T.generators[0]
    m, center = leaf.size, (leaf.size - 1) / 2
    discs = {"center": center, "inner": m / 4, "outer": m / 2}
    z = proxy.low_rank(lambda x, y: x, [center], [0], points=points, **discs)[1][0]
    kept = np.count_nonzero(leaf.U, axis=1) == 1
    outside = np.r_[-m // 4 : 0, m : m + m // 4]
    for radius in discs["inner"], discs["outer"]:
        axes.add_patch(Circle((center, 0), radius, fill=False, ls=":", ec="gray"))
    axes.plot(z.real, z.imag, "o", ms=4, label="proxy points")
    axes.plot(
        np.flatnonzero(~kept),
        np.zeros((~kept).sum()),
        ".",
        ms=3,
        c="silver",
        label="interpolated rows",
    )
    axes.plot(np.flatnonzero(kept), np.zeros(kept.sum()), "|", c="C3", label="skeleton rows")
    axes.plot(outside, 0 * outside, ".", ms=3, c="k", label="columns outside")
    axes.set(aspect=1, ylim=(-0.75 * m, 0.75 * m), title="A leaf in the complex plane")
    axes.legend(loc="upper center", ncols=2, fontsize=8)


figure = Figure(figsize=(9, 4.4), layout="constrained")
blocks, proxies = figure.subplots(1, 2)
kernel = kernels.fgn(0.8)
draw_blocks(blocks, ToeplitzHSSOperator(kernel, 880, leaf_size=64))
draw_proxies(
    proxies, ToeplitzHSSOperator.from_proxy_points(kernel, 256, levels=2, points=32, rank=12), 32
)
here = Path(__file__).resolve().parent
with contextlib.chdir(sys.argv[1] if len(sys.argv) > 1 else here):
    figure.savefig("structure.png", dpi=100)
    del sys.argv[1:]  # which the examples would take for their own
    for name in "cancellation", "deconvolution", "raster", "lens", "velocity":
        runpy.run_path(str(here.parent / "examples" / f"{name}.py"))
