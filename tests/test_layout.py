"""The rules in docs/architecture.md about which code may use which."""

import ast
import graphlib
import re
from pathlib import Path

import hssop

PACKAGE = Path(hssop.__file__).parent
SOURCES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path.read_text(encoding="utf-8")
    for path in PACKAGE.rglob("*.py")
}
PUBLIC = {"__init__", "__main__", "gp", "jax", "kernels", "proxy"}


def imports_of(module):
    """Return the package's modules that one imports, inside functions too."""
    found = set()
    for node in ast.walk(ast.parse(SOURCES[module])):
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "hssop":
            names = {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
            found |= {
                f"{name}{end}"[len("hssop.") :] for name in names for end in ("", ".__init__")
            }
        elif isinstance(node, ast.Import):
            assert not any(alias.name.startswith("hssop") for alias in node.names)
    return found & SOURCES.keys() - {"__init__", module}


IMPORTS = {module: imports_of(module) for module in SOURCES}


def folder(module):
    return module.split(".")[0]


def test_only_public_modules_are_at_the_top():
    assert {module for module in SOURCES if "." not in module} == PUBLIC


def test_there_is_no_import_cycle():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == set(SOURCES)


def test_each_folder_imports_only_those_below_it_on_the_architecture_page():
    page = (Path(__file__).parent.parent / "docs" / "architecture.md").read_text(encoding="utf-8")
    layers = re.findall(r"^\| `(_\w+)/` \|", page, re.M)
    assert sorted(layers) == sorted({folder(module) for module in SOURCES} - PUBLIC)
    depth = dict.fromkeys(PUBLIC, -1) | {name: i for i, name in enumerate(layers)}
    upward = [(a, b) for a in IMPORTS for b in IMPORTS[a] if depth[folder(b)] < depth[folder(a)]]
    assert upward == []


def test_addresses_and_llvm_stay_in_one_folder():
    unsafe = re.compile(r"llvmlite|\.ctypes|numba\.extending|cgutils|__array_interface__")
    outside = [module for module in SOURCES if folder(module) != "_native"]
    assert [module for module in outside if unsafe.search(SOURCES[module])] == []
    unchecked = "_native.llvm.", "_native.dense.small", "_native.dense.definite"
    assert [(a, b) for a in outside for b in IMPORTS[a] if b.startswith(unchecked)] == []


def test_one_module_calls_the_transforms():
    transform = re.compile(r"\b(scipy|np|numpy)\.fft(\.| import )(?!next_fast_len\b)")
    assert [m for m in SOURCES if transform.search(SOURCES[m])] == ["_fft.transform"]


def test_no_class_uses_the_memo_of_another():
    """A matrix's ``factor_cache`` belongs to its `Factorization` and its `LeastSquares`."""
    pattern = re.compile(r"(\w+)\.(_memo|factor_cache)\b")
    uses = {(m, *use) for m in SOURCES for use in pattern.findall(SOURCES[m]) if use[0] != "self"}
    assert uses == {
        ("_solvers.factorization", "matrix", "factor_cache"),
        ("_solvers.least_squares", "matrix", "factor_cache"),
        ("_algebra.expression", "operand", "_memo"),  # one `Expression`, in a method of another
        ("_algebra.expression", "ready", "_memo"),
    }


def test_only_the_selector_makes_plans():
    makers = [m for m in SOURCES if re.search(r"(?<!class )\bPlan\(", SOURCES[m])]
    assert {m.rpartition(".")[0] for m in makers} == {"_dispatch.selector"}
