"""Settings of the site that `make docs` builds from these pages and the docstrings."""

project = html_title = "pcac"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["colon_fence"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give shapes and units, which say more
autodoc_default_options = {"members": True, "inherited-members": "object, BaseModel, tuple"}
napoleon_use_param = False  # or each word of a shape would be looked up as a type
napoleon_custom_sections = [("Attributes", "params_style")]
default_role = "code"
highlight_language = "none"
html_theme = "furo"
html_show_copyright = False
