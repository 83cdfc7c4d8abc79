"""Arrange the repository's Markdown pages and notebooks as a site, without changing them."""

import shutil
from pathlib import Path

from docutils import nodes
from sphinx.application import Sphinx

# The sidebar. A page that is missing here fails the build.
CONTENTS = {
    "Start": ["docs/installing", "notebooks/README", "docs/translating"],
    "Write a model": ["docs/input", "docs/formulas", "docs/priors", "docs/evaluation"],
    "Fit it": ["docs/engines", "docs/collapsed", "docs/reml", "docs/command-line"],
    "Use the results": ["docs/results", "docs/questions", "docs/comparison"],
    "PyMC and the papers": [
        "models/README",
        "docs/pymc",
        "docs/steps",
        "docs/studies",
        "docs/reproductions",
    ],
    "Reference": ["docs/reference", "docs/methods", "docs/performance", "docs/limits"],
    "The project": ["docs/contributing", "docs/architecture"],
}


def toctree(pages: list[str], *options: str) -> str:
    """The MyST directive that makes these pages the children of the one in which it stands."""
    return "\n".join(["", "", "```{toctree}", *options, *(f"/{x}" for x in pages), "```", ""])


def add_contents(app: Sphinx, page: str, source: list[str]) -> None:
    """Give the front page and the course their children."""
    if page == app.config.root_doc:
        for caption, pages in CONTENTS.items():
            source[0] += toctree(pages, ":hidden:", f":caption: {caption}")
    elif page == "notebooks/README":
        found = sorted(x for x in app.env.found_docs - {page} if x.startswith("notebooks/"))
        answers = [x for x in found if x.startswith("notebooks/answers/")]
        source[0] += toctree([x for x in found if x not in answers], ":hidden:", ":numbered: 1")
        source[0] += toctree(answers, ":hidden:")


def keep_equations(app: Sphinx, tree: nodes.document) -> None:
    r"""Hand equations to MathJax as they are. Sphinx would add a ``split``, which refuses \tag."""
    for equation in tree.findall(nodes.math_block):
        if not (equation.get("no-wrap") or equation.get("nowrap")):
            equation[:] = [nodes.Text(rf"\[{equation.astext()}\]")]
            equation["no-wrap"] = equation["nowrap"] = True


def add_index(app: Sphinx, error: Exception | None) -> None:
    """Browsers and servers look for index.html."""
    front = Path(app.outdir, f"{app.config.root_doc}.html")
    if error is None and front.exists():
        shutil.copyfile(front, front.with_stem("index"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_contents)
    app.connect("doctree-read", keep_equations)
    app.connect("build-finished", add_index)
