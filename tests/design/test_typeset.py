import re
from xml.etree import ElementTree

import pytest

import hetgen as hg
from hetgen.design.describe import equations
from hetgen.design.typeset import latex, mathml
from tests import cases

pytestmark = pytest.mark.filterwarnings("ignore::hetgen.errors.HetgenWarning")


def lines(model):
    return list(ElementTree.fromstring(mathml(model.design)).iter("math"))


def test_a_model_is_written_in_the_usual_symbols():
    model = hg.Model("y ~ x + additive(id)", *cases.population(), family="student")
    assert model._repr_latex_().splitlines()[1:-1] == [
        r"& \text{y} = X \cdot b + u_{\text{additive}} [ \text{id} ] + e \\",
        r"& u_{\text{additive}} \sim \text{Normal} ( \text{0} , A \cdot "
        r"\sigma_{\text{additive}}^2 ) \\",
        r"& e \sim \text{StudentT} ( \nu , \text{0} , s_{\text{residual}}^2 )",
    ]
    assert ["".join(x.itertext()) for x in lines(model)][1] == "uadditive∼Normal(0,A·σadditive2)"
    assert mathml(model.design) in model._repr_html_()


@pytest.mark.parametrize("name", cases.CASES)
def test_every_kind_of_model_has_each_equation_with_no_name_left_untranslated(name):
    model = cases.model(name)
    assert len(lines(model)) == len(list(equations(model.design)))
    assert latex(model.design).isascii()
    assert r"{\_} " not in latex(model.design)


@pytest.mark.parametrize("name", ["u_x + var_e", "<b>&amp;", r"$\frac{1}{x^2}$ 5% #", "X·b", "é~"])
def test_a_users_name_stays_text(name):
    records = cases.population()[0]
    records = records.assign(**{name: records["herd"], "ease": records["sex"] + name})
    order = [f"F{name}", f"M{name}"]
    model = hg.Model(f"ease ~ (1|`{name}`)", records, family="ordinal", categories=order)
    texts = [x.text.replace("\xa0", " ") for line in lines(model) for x in line.iter("mtext")]
    assert {name, *order} <= set(texts)
    plain = hg.Model("ease ~ (1|herd)", records, family="ordinal", categories=order)
    tags = [[x.tag for line in lines(y) for x in line.iter()] for y in (model, plain)]
    assert tags[0] == tags[1]

    inside = model._repr_latex_()[2:-2]
    assert not any(re.search(r"[\\{$%&#_^~<>]", x) for x in re.findall(r"\\text\{(.*?)\}", inside))
    assert not re.search(r"(?<!\\)[$%#]|\\frac", inside)
