"""Every example of the manual runs, page by page and in order, on full data with short chains.

`make test-examples` runs these. `tests.examples.given` has the data that a page does not make.
"""

import re
import shlex
import textwrap
from pathlib import Path

import pytest

from hetgen.cli.app import main
from tests.examples import given

pytestmark = pytest.mark.pymc

ROOT = Path(__file__).parents[2]
FENCED = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.DOTALL | re.MULTILINE)
PYTHON, SHELL = ("python", "py"), ("sh", "bash")


def examples(text):
    """The line, language and code of each example in Python or for the shell."""
    return [
        (text.count("\n", 0, found.start(2)), found[1], textwrap.dedent(found[2]))
        for found in FENCED.finditer(text)
        if found[1] in PYTHON + SHELL
    ]


def commands(code):
    """The arguments of each hetgen command. The others install it or run these very tests."""
    lines = (shlex.split(line, comments=True) for line in code.replace("\\\n", " ").splitlines())
    return [words[1:] for words in lines if words[:1] == ["hetgen"]]


def run(path):
    found = examples(path.read_text("utf-8"))
    first = next((code for _, language, code in found if language in PYTHON), "")
    names = given.Namespace(modules="import " not in first)
    for line, language, code in found:
        if language in PYTHON:
            # A traceback then shows the page's own lines.
            exec(compile("\n" * line + code, str(path), "exec"), names)
            continue
        for arguments in commands(code):
            assert main(arguments) == 0, f"{path.name}, line {line}: hetgen {shlex.join(arguments)}"


PAGES = [ROOT / "README.md", ROOT / "models/README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hetgen.errors.HetgenWarning")
@pytest.mark.usefixtures("short_chains", "without_c", "folder")
@pytest.mark.parametrize(
    "path",
    [path for path in PAGES if examples(path.read_text("utf-8"))],
    ids=lambda path: path.relative_to(ROOT).as_posix(),
)
def test_the_examples_of_a_page_run(path):
    run(path)


@pytest.mark.parametrize(
    ("example", "error"),
    [
        ("```python\nimport numpy\nhg.Model\n```", NameError),
        ("- In a list:\n  ```py\n  records['cheese']\n  ```", KeyError),
        ("```sh\nmake\nhetgen pedigree \\\n  absent.csv  # no such file\n```", AssertionError),
    ],
)
def test_a_broken_example_fails(folder, example, error):
    (folder / "page.md").write_text(example)
    with pytest.raises(error, match=r"hg|cheese|absent\.csv"):
        run(folder / "page.md")
