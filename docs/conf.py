"""Sphinx's settings. From the project's root: sphinx-build -W -c docs . build/site"""

import importlib.util
import os
from pathlib import Path

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

import cdp_channel

os.environ.setdefault(
    "KERAS_BACKEND", "tensorflow" if importlib.util.find_spec("tensorflow") else "torch"
)

project, release = "cdp-channel", cdp_channel.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["README.md", "docs/*.md", "docs/api/*.rst", "examples/*.ipynb"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
nb_output_stderr = "remove"  # Progress bars.

default_role = "code"  # Docstrings mark code as Markdown does.
autodoc_default_options = {"members": True, "inherited-members": True}
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
add_module_names = False
python_maximum_signature_line_length = 90
napoleon_use_ivar = True

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_math_renderer = "mathml"  # Browsers draw it by themselves, so the site needs no network.
smartquotes = False  # It would bend the quotes around strings, and join the dashes of flags.

_KERAS_HOOKS = {  # Keras calls these, and users do not.
    *("compute_output_shape", "compute_output_spec", "compute_dtype", "variable_dtype"),
    *("load_own_variables", "save_own_variables", "rematerialized_call", "to"),
}


def _write_math(translator, node):
    is_block = isinstance(node, nodes.math_block)
    translator.body.append(tex2mathml(node.astext(), as_block=is_block))
    raise nodes.SkipNode


def _skip_frameworks_members(app, what, name, member, skip, options):
    """A layer or block inherits hundreds of members from Keras, Sionna or PyTorch."""
    function = member.fget if isinstance(member, property) else member
    is_ours = str(getattr(function, "__module__", "")).startswith("cdp_channel")
    return not is_ours or name in _KERAS_HOOKS or (name.startswith("_") and name != "__call__")


def _write_front_page(app, error):
    page = '<!doctype html><meta http-equiv="refresh" content="0; url=docs/index.html">\n'
    Path(app.outdir, "index.html").write_text(page)


def setup(app):
    app.add_html_math_renderer("mathml", (_write_math, None), (_write_math, None))
    app.connect("autodoc-skip-member", _skip_frameworks_members)
    app.connect("build-finished", _write_front_page)
