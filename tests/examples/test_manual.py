"""Every example of the manual runs, page by page and in order, on full data with short chains.

`make test-examples` runs these. `tests.examples.given` has the data that a page does not make.
"""

import functools
import re
import shlex
import textwrap
from importlib import import_module
from pathlib import Path

import joblib
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from matplotlib import pyplot
from pytensor.compile.mode import Mode
from pytensor.graph.rewriting.basic import node_rewriter, out2in

from hetgen.cli.app import main
from tests.examples import given

pytestmark = pytest.mark.pymc

ROOT = Path(__file__).parents[2]
FENCED = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.DOTALL | re.MULTILINE)
PYTHON, SHELL = ("python", "py"), ("sh", "bash")
# Enough draws for LOO. Trees are kept shallow, since NUTS has no time to tune.
SHORT, TREE_DEPTH = {"draws": 20, "tune": 20, "chains": 2, "cores": 1}, 4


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


def changed(function, without=(), **forced):
    @functools.wraps(function)
    def call(*arguments, **options):
        return function(
            *arguments, **{k: x for k, x in options.items() if k not in without} | forced
        )

    return call


@pytest.fixture
def short_chains(monkeypatch):
    for name in ("gibbs", "nuts", "steps"):
        engine = import_module(f"hetgen.engines.{name}")
        short = changed(engine.sample, ("target_ess", "max_iterations"), **SHORT, progress=False)
        monkeypatch.setattr(engine, "sample", short)
    sample = changed(pm.sample, **SHORT, progressbar=False)
    monkeypatch.setattr(pm, "sample", functools.wraps(sample)(lambda _=None, **x: sample(**x)))
    shallow = {"max_treedepth": TREE_DEPTH, "early_max_treedepth": TREE_DEPTH}
    monkeypatch.setattr(pm.NUTS, "__init__", changed(pm.NUTS.__init__, **shallow))
    monkeypatch.setattr(nutpie, "sample", changed(nutpie.sample, maxdepth=TREE_DEPTH))
    # Other processes would run the chains at their full length.
    monkeypatch.setattr(joblib, "cpu_count", lambda: 1)


@node_rewriter([pt.add, pt.mul])
def in_pairs(_, node):
    """PyTensor hands a sum or product to NumPy only if it has two terms."""
    return [functools.reduce(node.op, node.inputs)] if len(node.inputs) > 2 else None


@pytest.fixture
def without_c():
    """PyMC 5 would spend many minutes in a C compiler. NumPy runs the same rewritten graphs."""
    mode = Mode("py", "fast_run").excluding("fusion", "inplace", "cxx_only", "BlasOpt")
    mode = mode.register((out2in(in_pairs), 100))
    with pytensor.config.change_flags(**({"mode": mode} if pm.__version__ < "6" else {})):
        yield


@pytest.fixture
def folder(tmp_path, monkeypatch):
    given.write_files(tmp_path)
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    yield tmp_path
    pyplot.close("all")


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
