"""Every public name has its parameters, its result and an example, and every example runs."""

import doctest
import inspect
import re
from functools import cache, cached_property

import pytest

from docs.site import public
from tests.examples.test_manual import ROOT, examples

pytestmark = pytest.mark.pymc

# Several names may share one docstring: an inherited method, or the zoo's `reproduce`.
NAMES = list({public.resolve(name).__doc__: name for name in public.everything()}.values())


def sections(text):
    """The sections of a NumPy-style docstring by title. What precedes them is the "Summary"."""
    summary, *rest = re.split(r"^(\w+)\n-{3,}\n", text, flags=re.MULTILINE)
    return {"Summary": summary, **dict(zip(rest[::2], rest[1::2], strict=True))}


def described(section):
    """The names that head a description in a section."""
    heads = re.findall(r"^(\S.*)\n {4}\S", section, re.MULTILINE)
    return {name.strip("* ") for head in heads for name in head.split(" : ")[0].split(",")}


def faults(found, name):
    """What the docstring of a function, class or property lacks."""
    parts = sections(inspect.cleandoc(found.__doc__ or ""))
    function = {property: "fget", cached_property: "func"}.get(type(found))
    if inspect.isclass(found) and issubclass(found, BaseException):
        signature = inspect.Signature()
    else:
        signature = inspect.signature(getattr(found, function) if function else found)
    wanted = signature.parameters.keys() - {"self"}
    listed = described(parts.get("Parameters", ""))
    attributes = described(parts.get("Attributes", ""))
    lacking = [f"the parameter {x}" for x in sorted(wanted - listed - attributes)]
    if not any(x.kind is x.VAR_KEYWORD for x in signature.parameters.values()):
        lacking += [f"a parameter to go with the text on {x}" for x in sorted(listed - wanted)]
    if not parts["Summary"].strip():
        lacking.append("a summary")
    returns = not inspect.isclass(found) and signature.return_annotation not in (None, "None")
    if returns and not parts.get("Returns", "").strip():
        lacking.append("its result")
    code = doctest.DocTestParser().get_examples(parts.get("Examples", ""))
    if not code or not (inspect.isclass(found) or any(name in x.source for x in code)):
        lacking.append("an example that uses it")
    return lacking


def test_every_public_name_has_its_parameters_its_result_and_an_example():
    easily_missed = "RemlFit.predict", "Pedigree.inbreeding", "blocks.collapsed_normal"
    assert {f"hetgen.{name}" for name in easily_missed} <= set(public.everything())
    found = {x: faults(public.resolve(x), x.rpartition(".")[2]) for x in public.everything()}
    assert {name: lacking for name, lacking in found.items() if lacking} == {}


COMPLETE = """Double a number.

Parameters
----------
x
    The number.

Returns
-------
int

Examples
--------
>>> double(2)
4
"""


@pytest.mark.parametrize(
    ("old", "new", "lacking"),
    [
        ("", "", []),
        ("Double a number.", "", ["a summary"]),
        ("    The number.\n", "", ["the parameter x"]),
        ("x\n", "x, y\n", ["a parameter to go with the text on y"]),
        ("Returns\n-------\nint\n", "", ["its result"]),
        (">>> double(2)", "double(2)", ["an example that uses it"]),
        ("double(2)", "2 + 2", ["an example that uses it"]),
    ],
)
def test_an_incomplete_docstring_is_found(old, new, lacking):
    def double(x) -> int:
        return 2 * x

    double.__doc__ = COMPLETE.replace(old, new)
    assert faults(double, "double") == lacking


class WhereShown(doctest.OutputChecker):
    """An example may leave out its output, which often depends on the draws."""

    def check_output(self, want, got, optionflags):
        return not want or super().check_output(want, got, optionflags)


def failures(text, name, given):
    """doctest's account of the examples in a text that raise, or that print something else."""
    test, report = doctest.DocTestParser().get_doctest(text, given, name, None, 0), []
    doctest.DocTestRunner(WhereShown(), verbose=False).run(test, out=report.append)
    return "".join(report)


@cache
def shared():
    """The names that the reference tells its readers to make first."""
    ((_, _, code),), names = examples((ROOT / "docs/reference.md").read_text("utf-8")), {}
    exec(code, names)
    return names


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hetgen.errors.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:A skewed trait mimics:hetgen.errors.HetgenWarning")
@pytest.mark.usefixtures("short_chains", "without_c", "folder")
@pytest.mark.parametrize("name", NAMES)
def test_the_example_of_a_public_name_runs(name):
    if report := failures(inspect.getdoc(public.resolve(name)), name, shared()):
        pytest.fail(report, pytrace=False)


def test_an_example_fails_if_it_raises_or_shows_a_wrong_output():
    assert not failures(">>> 1 + 1\n>>> 2 + 2\n4", "sound", {})
    assert "ZeroDivisionError" in failures(">>> 1 / 0", "raises", {})
    assert "Expected" in failures(">>> 2 + 2\n5", "wrong", {})
