"""The examples, and every Python block in the README and the docs."""

import re
import runpy
import sys
from pathlib import Path

import pytest

import hssop

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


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
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_reference_has_every_public_name():
    text = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.md"))
    documented = re.findall(r"^\.\. auto\w+:: (?:hssop\.)?(\w+)$", text, re.M)
    assert sorted(documented) == sorted([*hssop.__all__, "jax"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("quickstart", "smoothing of 12,000 samples"),
        ("point_sources", "direct sum"),
        ("fractional_diffusion", "step 5"),
        ("deconvolution", "pixels: the error falls"),
        ("cancellation", "two references: the noise falls by 3"),
        ("co2", "filled 59 weeks; in ten years, 38"),
        ("hurst", "drawn with 0.8"),
        ("velocity", "power law: the velocity is 1."),
        ("long_memory 400 80", "d = 0."),
        ("raster", "within two standard deviations"),
        ("lens", "steps with a loose tree"),
        ("wiener", "8,193 taps: error 0.1"),
    ],
)
def test_an_example_runs(command, expected, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", command.split())
    name = sys.argv[0]
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert expected in capsys.readouterr().out
    draws = name in ("cancellation", "co2", "deconvolution", "hurst", "lens", "raster", "velocity")
    assert (tmp_path / f"{name}.png").exists() == draws
