import math

import pytest

from hetgen.cli.expressions import parse_expression
from hetgen.errors import InputError

VALUES = {"nu": 5.0, "cov_additive[y1, y2]": 0.5, "b[C(sex)[T.M #1]]": -2.0, "var_a herd": 9.0}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("nu / (nu - 2)", 5 / 3),
        (" -nu^2 + 2*nu**2 * 1e-1", -20),
        ("2^-1 + .5", 1),
        ("cov_additive[y1,y2] * b[C(sex)[T.M #1]]", -1),
        ("sqrt(`var_a herd`) + log (exp(nu))", 8),
        ("max(nu, 7, 1) - min(abs(-3), nu)", 4),
    ],
)
def test_arithmetic_on_the_summarys_names(text, expected):
    assert math.isclose(parse_expression(text, VALUES)(VALUES), expected)


@pytest.mark.parametrize(
    "text",
    [
        *("", "nu +", "nu nu", "2nu", "nu.real", "nu < 2", "nu # 2", "nu, nu", "nu[1", "1j"),
        *("print(nu)", "sqrt(nu, 2)", "min(nu)", "(nu)(2)", "[nu]", "'1'", "nu // 2"),
        pytest.param("-" * 5000 + "nu", id="deep"),
        pytest.param("+".join(["nu"] * 5000), id="long"),
        pytest.param("9" * 400, id="huge"),
    ],
)
def test_anything_else_is_refused(text):
    with pytest.raises(InputError):
        parse_expression(text, VALUES)


def test_an_unknown_name_lists_the_known_ones():
    with pytest.raises(InputError, match=r"no parameter 'nuu'\. Did you mean 'nu'") as error:
        parse_expression("nuu + 1", VALUES)
    assert all(name in str(error.value) for name in VALUES)
