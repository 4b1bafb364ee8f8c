"""Sphinx's settings. The source folder is the repository's root, so links work as on GitHub."""

project = "dptraj-opendp"
root_doc = "docs/index"
include_patterns = ["*.md", "docs/*.md", "docs/*.rst", "proofs/*.md"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "literal"
napoleon_use_ivar = True
autodoc_default_options = {"members": True, "imported-members": True}
# Types of other libraries, and internal ones, have no page here to link to.
nitpick_ignore_regex = [("py:(class|obj|data|exc)", ".*")]
