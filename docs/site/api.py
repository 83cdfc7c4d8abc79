"""Write the pages of the API reference to docs/api. Sphinx fills them from the docstrings."""

import inspect
import shutil
from collections.abc import Iterator
from pathlib import Path

from sphinx.application import Sphinx

from docs.site import public
from docs.site.pages import toctree

_SET_UP = (
    "The examples use the data and fits that are made on :doc:`the first page </docs/reference>`."
)
# These classes have a page each.
_CLASSES = ("Model", "Fit", "RemlFit", "BlupFit", "Pedigree", "Relationship")


def _page(title: str, module: str, names: list[str], *, introduced: bool = False) -> str:
    """A table of the names, or of one class's members, and then each docstring."""
    listed = (len(names) == 1 and public.members(names[0])) or names
    lines = [title, "=" * len(title), ""]
    lines += [f".. {'automodule' if introduced else 'currentmodule'}:: {module}", "", _SET_UP, ""]
    lines += [".. autosummary::", "   :signatures: none", ""]
    lines += [f"   ~{name.removeprefix(module + '.')}" for name in listed]
    for name in names:
        kind = "class" if inspect.isclass(public.resolve(name)) else "function"
        lines += ["", f".. auto{kind}:: {name}"]
        if members := [x.rpartition(".")[2] for x in public.members(name)]:
            lines.append(f"   :members: {', '.join(members)}")
    return "\n".join(lines) + "\n"


def _pages() -> Iterator[tuple[str, str]]:
    """The file name and the text of each page, in the sidebar's order."""
    classes = [f"hetgen.{x}" for x in _CLASSES]
    for name in classes:
        yield name, _page(name.removeprefix("hetgen."), "hetgen", [name])
    rest = [x for x in public.names("hetgen") if x not in classes]
    yield "hetgen", _page("Functions, errors and warnings", "hetgen", rest)
    for module in public.modules():
        title = module.removeprefix("hetgen.")
        yield module, _page(title, module, public.names(module), introduced=True)


def write_pages(app: Sphinx) -> None:
    folder = Path(app.srcdir, "docs", "api")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name, text in _pages():
        (folder / f"{name}.rst").write_text(text, "utf-8")


def add_contents(app: Sphinx, page: str, source: list[str]) -> None:
    """List the reference's pages before the first section of docs/reference.md."""
    if page == "docs/reference":
        pages = toctree([f"docs/api/{name}" for name, _ in _pages()], ":titlesonly:")
        source[0] = source[0].replace("\n## ", f"{pages}\n## ", 1)


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_pages)
    app.connect("source-read", add_contents)
