"""Sphinx's settings. ``make docs`` copies the pages and the examples to one folder, and builds that."""

from pathlib import Path

from pygments.lexers import TextLexer
from sphinx.highlighting import lexers
from sphinx_gallery.scrapers import figure_rst

import gnss_tomo_gpu


def saved_pictures(_block, variables, gallery):
    """Those that a block of an example has just saved."""
    pictures = sorted(Path(variables["src_file"]).parent.glob("*.png"))
    moved = [str(picture.rename(next(variables["image_path_iterator"]))) for picture in pictures]
    return figure_rst(moved, gallery["src_dir"])


project, release = "gnss-tomo-gpu", gnss_tomo_gpu.__version__
extensions = ["myst_parser", "sphinx.ext.autosummary", "sphinx.ext.napoleon", "sphinx_gallery.gen_gallery"]
exclude_patterns = ["docs/site", "examples/*.rst"]
templates_path = ["docs/site/templates"]  # autosummary looks for them among the pages
html_theme = "furo"
html_show_copyright = False
default_role = "literal"
myst_heading_anchors = 3
lexers["csv"] = TextLexer()
autodoc_typehints = "none"  # the docstrings say what each argument is
autodoc_default_options = {"members": True}
napoleon_use_ivar = True
sphinx_gallery_conf = {
    "examples_dirs": str(Path("../../build/manual/examples").resolve()),
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "image_scrapers": (saved_pictures,),
    "download_all_examples": False,
    "write_computation_times": False,
}
suppress_warnings = ["config.cache"]  # of the function above, which cannot be pickled
