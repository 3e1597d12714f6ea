"""The examples, and every Python block in the README and the docs."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from oracles import assert_close

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda p: p.name)
def test_a_pages_blocks_run_in_order(page, tmp_path, monkeypatch):
    """They check their own results, with `assert`."""
    monkeypatch.chdir(tmp_path)
    code = "\n".join(blocks(page))
    assert "assert " in code
    exec(compile(code, page.name, "exec"), {})


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("quickstart", "smoothing of 12,000 samples"),
        ("point_sources", "direct sum"),
        ("fractional_diffusion", "step 5"),
        ("deconvolution", "the error falls"),
        ("co2", "filled 59 weeks"),
        ("hurst", "drawn with 0.8"),
        ("wiener", "8,193 taps: error 0.1"),
    ],
)
def test_an_example_runs(name, expected, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert expected in capsys.readouterr().out
    assert (tmp_path / f"{name}.png").exists() == (name in ("co2", "deconvolution", "hurst"))


def test_the_co2_model_matches_dense():
    co2 = runpy.run_path(str(ROOT / "examples" / "co2.py"))
    (_, seen, y), logs = co2["load"](), co2["START"]

    def covariance(logs):
        column = sum(co2["terms"](logs, np.arange(len(seen)))[0])
        return scipy.linalg.toeplitz(column) + np.exp(logs[-1]) * np.eye(len(seen))

    def cost(logs):
        factor = scipy.linalg.cholesky(covariance(logs)[np.ix_(seen, seen)], lower=True)
        normal = scipy.stats.multivariate_normal(cov=scipy.stats.Covariance.from_cholesky(factor))
        return -normal.logpdf(y)

    value, gradient = co2["cost"](logs, y, seen)
    assert_close(value, cost(logs), 1e-5)
    differences = [(cost(logs + step) - cost(logs - step)) / 2e-3 for step in 1e-3 * np.eye(7)]
    assert_close(gradient, differences, 1e-3)

    K = covariance(logs)
    gain = np.linalg.solve(K[np.ix_(seen, seen)], K[np.ix_(seen, ~seen)]).T
    variance = K.diagonal()[~seen] - np.sum(gain * K[np.ix_(~seen, seen)], axis=1)
    assert_close(co2["predict"](logs, y, seen), (gain @ y, np.sqrt(variance)), 1e-6)
