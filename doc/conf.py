import runpy
import warnings
from pathlib import Path

import skicp
from skicp._estimators.docs import SHARED_DOCS

project = "skicp"
author = "The skicp developers"
copyright = "2026, the skicp developers"
release = skicp.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
    "sphinx-mathjax-offline",
]
exclude_patterns = ["_build", "_templates", "examples"]
templates_path = ["_templates"]
default_role = "code"
autodoc_typehints = "none"
numpydoc_show_class_members = False
sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "gallery",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "remove_config_comments": True,
    "download_all_examples": False,
    "write_computation_times": False,
}
# A warning in an example would show on its page, with the path of the build.
warnings.filterwarnings("error", category=UserWarning, module="__main__")

html_theme = "pydata_sphinx_theme"
html_title = "skicp"
html_static_path = ["_static"]
html_css_files = ["tables.css"]
html_theme_options = {"header_links_before_dropdown": 5}
# These pages have no siblings, or need the width for their tables.
html_sidebars = {page: [] for page in ("changelog", "getting_started", "benchmarks", "simulations")}


def point_to_shared_docs(app, what, name, obj, options, lines):
    """The classifier's and the survival page list only what NonlinearICP's does not."""
    if name.endswith((".NonlinearICPClassifier", ".NonlinearICPSurvival")):
        text = "\n".join(lines)
        for shared in SHARED_DOCS.values():
            text = text.replace(shared, "others\n    As in :class:`NonlinearICP`.")
        lines[:] = text.split("\n")


def setup(app):
    app.add_directive("results", runpy.run_path(Path(__file__).with_name("_results.py"))["Results"])
    # Before numpydoc reads the text.
    app.connect("autodoc-process-docstring", point_to_shared_docs, priority=100)
