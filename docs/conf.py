"""The manual as a site: ``sphinx-build -W docs build/site``.

The pages are plain Markdown, so that they read as well in the repository. What only a site needs,
the navigation and a page for each public name, is added here.
"""

import re
from pathlib import Path

from docutils import nodes
from sphinx.addnodes import pending_xref

import pyomo_drsls

project = html_title = "pyomo-drsls"
copyright = "2026 The pyomo-drsls authors"
release = pyomo_drsls.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
smartquotes_action = "D"

add_module_names = False
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_copy_source = False

# The browser fetches MathJax, unless `npm install --prefix build mathjax@3.2.2` has left a copy.
mathjax_path = "https://cdn.jsdelivr.net/npm/mathjax@3.2.2/es5/tex-svg.js"
if (_copy := Path(__file__).parents[1] / "build/node_modules/mathjax/es5/tex-svg.js").exists():
    html_static_path.append(str(_copy))
    mathjax_path = _copy.name

_API_PAGES = Path(__file__).parent / "reference" / "api"


def write_api_pages(app):
    """A page for each public name, from its docstring. Git ignores them."""
    _API_PAGES.mkdir(exist_ok=True)
    for old in _API_PAGES.glob("*.rst"):
        old.unlink()
    for name in pyomo_drsls.__all__:
        value = getattr(pyomo_drsls, name)
        kind = "class" if isinstance(value, type) else "function"
        options = "   :members:\n" if kind == "class" else ""
        # Backtest and backtest would be one file where case does not matter.
        (_API_PAGES / f"{kind}-{name}.rst").write_text(
            f":orphan:\n\n{name}\n{'=' * len(name)}\n\n.. currentmodule:: pyomo_drsls\n\n"
            f".. auto{kind}:: {name}\n{options}",
            encoding="utf-8",
        )


def add_navigation(app, page, source):
    """Each heading of the first page, with its links, is a part of the sidebar."""
    if page == "index":
        for part in source[0].split("\n## ")[1:]:
            caption, links = part.partition("\n")[0], re.findall(r"\[(.+?)\]\((.+?)\.md\)", part)
            entries = "".join(f"{title} <{target}>\n" for title, target in links)
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n"


def link_public_names(app, tree):
    """A public name in backticks leads to its page."""
    for code in list(tree.findall(nodes.literal)):
        name = code.astext()
        if name in pyomo_drsls.__all__ and isinstance(code.parent, nodes.paragraph):
            target = {"refdomain": "py", "reftype": "obj", "reftarget": f"pyomo_drsls.{name}"}
            code.replace_self(pending_xref("", code.deepcopy(), refwarn=True, **target))


def hide_private_fields(app, kind, name, value, options, signature, returns):
    return signature and re.sub(r", _\w+=[^,)]*", "", signature), returns


def setup(app):
    app.connect("autodoc-process-signature", hide_private_fields)
    app.connect("builder-inited", write_api_pages)
    app.connect("source-read", add_navigation)
    app.connect("doctree-read", link_public_names)
