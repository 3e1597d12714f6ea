"""Sphinx's settings. Build the manual with ``sphinx-build -W docs docs/_build``."""

import inspect

import hssop

project, release = "hssop", hssop.__version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
exclude_patterns = ["_build"]

default_role = "py:obj"  # as in NumPy's docstrings
myst_heading_anchors = 3
autodoc_typehints = "none"  # the docstrings give the types
autodoc_member_order = "bysource"
numpydoc_show_class_members = False  # autodoc lists them
add_function_parentheses = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"hssop {release}"
html_show_copyright = False


def _constructor_signature(app, what, name, item, options, signature, returns):
    """Show that of ``__init__``, which `LinearOperator.__new__` would hide."""
    if what == "class" and issubclass(item, hssop.HSSOperator):
        given = list(inspect.signature(item.__init__).parameters.values())[1:]
        plain = inspect.Signature([each.replace(annotation=each.empty) for each in given])
        return "" if item is hssop.HSSOperator else str(plain), None
    return None


def setup(app):
    app.connect("autodoc-process-signature", _constructor_signature, priority=100)
