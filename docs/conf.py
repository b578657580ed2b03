import sktorch

project = "sktorch"
release = sktorch.__version__
extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
html_show_copyright = False
html_theme_options = {"page_width": "1100px", "body_max_width": "none"}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
