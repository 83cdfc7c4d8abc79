import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hetgen as hg
from hetgen.design.digest import digest
from hetgen.design.formula import RandomPart, parse
from tests import cases


def test_random_terms_are_split_from_the_fixed_part():
    formula = parse(
        "log(y) ~ (1 + x|herd:year) + C(a)*b + additive(id, maternal=dam) - 1 + student(1|pen)",
        [],
        two_sided=True,
    )
    assert (formula.response, formula.fixed) == ("log(y)", "C(a)*b - 1")
    assert formula.random == (
        RandomPart("group", "herd:year", slopes="1 + x"),
        RandomPart("additive", "id", second="dam"),
        RandomPart("group", "pen", student=""),
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y + x", "should look like"),
        ("y ~ x +", "no term beside it"),
        ("y ~ (1|herd", "brackets"),
        ("y ~ 1|herd", "needs brackets"),
        ("y ~ (||herd)", "Cannot read the random term"),
        ("y ~ aditive(id)", "Did you mean 'additive'"),
        ("y ~ additive(id, mgs=dam)", "maternal="),
        ("y ~ sexx", "Did you mean 'sex'"),
        ("yy ~ sex", "Did you mean 'y"),
        ("y ~ (1|hred)", "Did you mean 'herd'"),
        ("y ~ inverse_gamma(herd)", "variance formula"),
        ("y ~ (1|herd) + (x|herd)", "stands twice"),
        ("y ~ additive(id) + sire(sire)", "not both"),
        ("y ~ log(x)", "not a finite number"),
        ("y ~ " + "*".join("abcdefghijklmnopqrst"), "limit"),
        ("y ~ (" + " + ".join("abcdefghijklmnopqrst") + ")**9", "limit"),
        ("y ~ " + "x + " * 6000 + "x", "limit"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_formula_names_its_fault(formula, message):
    with pytest.raises(hg.InputError, match=message):
        hg.Model(formula, *cases.population())


@pytest.mark.parametrize(
    "formula",
    [
        "birth weight ~ C(séx) + dam.age + (1|herd no) + additive(animal id)",
        "`birth weight` ~ C(`séx`) + `dam.age` + (1|`herd no`) + additive(`animal id`)",
        "Birth Weight ~ C(SÉX) + Dam.Age + (1|herd no) + additive(Animal ID)",
    ],
)
def test_names_with_spaces_dots_accents_or_another_case_work(formula):
    records, pedigree = cases.population()
    names = {
        "y": "birth weight",
        "sex": "séx",
        "x": "dam.age",
        "herd": "herd no",
        "id": "animal id",
    }
    design = hg.Model(formula, records.rename(columns=names), pedigree).design
    plain = hg.Model("y ~ C(sex) + x + (1|herd) + additive(id)", records, pedigree).design
    assert (design.y == plain.y).all()
    assert (design.traits[0].fixed.matrix != plain.traits[0].fixed.matrix).nnz == 0
    for term, other in zip(design.terms, plain.terms, strict=True):
        assert (term.effects[0].index == other.effects[0].index).all()


TOKENS = [*"yx10~+-:*|(),=` ", "sex", "herd", "id", "mgs", "additive(", "C(", "student(", "sire("]


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from(TOKENS), max_size=8))
def test_any_formula_gives_a_model_or_an_input_error(tokens):
    try:
        model = hg.Model("y ~ " + "".join(tokens), *cases.population())
    except hg.InputError:
        return
    assert model.design.n > 0


@pytest.mark.parametrize(
    ("formula", "spelling"),
    [
        ("cbind(y, w) ~ x", "a list with a formula for each trait"),
        ("y | weights(w) ~ x", "weights='column'"),
        ("y | cens(status) ~ x", "censored='column'"),
        ("factor(score) ~ x", "family='ordinal'"),
        ("y ~ x:offset(w)", "a term of its own"),
        ("y ~ (1|gr(id, cov=A))", "additive(id)"),
        ("y ~ (1|p|gr(id, cov=A))", "additive(id)"),
        ("y ~ vm(id, ainv)", "additive(id)"),
        ("y ~ ide(id)", "permanent(id)"),
        ("y ~ us(1 + x):herd", "(1 + age|herd)"),
        ("y ~ us(1 + x|herd)", "(1 + age|herd)"),
        ("y ~ idh(sex):herd", "||"),
        ("y ~ additive(leg(x, 2)|id)", "legendre(x, 2)"),
        ("y ~ ifelse(x > 0, 1, 0)", "np.where"),
        ("y ~ I(x - mean(x))", "np.mean(x)"),
        ("y ~ I(x > 0 & w < 1)", "(a > 0) & (b > 0)"),
        ("y ~ I(herd %in% 1)", "isin"),
        ("y ~ x^0.5", "I(x**0.5)"),
        ("y ~ x + x/100", "I(x / 100)"),
        ("y ~ (x + 1)^2", "I("),
        ("y ~ (1|herd + sex)", "(1|herd) + (1|year)"),
        ("y ~ sire(herd/sire)", "(1|herd:sire)"),
    ],
)
def test_another_programs_spelling_is_refused_with_ours(formula, spelling):
    with pytest.raises(hg.InputError, match=re.escape(spelling)):
        hg.Model(formula, *cases.population())


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + x**2", {}),
        ("y ~ x^2", {}),
        ("y ~ sex*log(w)^2", {}),
        ("y ~ (x - 40)^2", {}),
        ("y ~ x - 40", {}),
        ("y ~ x*x", {}),
        ("y ~ x - w", {}),
        ("y ~ (1 + x + x^2|herd)", {}),
        ("y ~ 1", {"residual_variance": "~ x + x^2"}),
    ],
)
def test_arithmetic_that_vanishes_gets_a_warning(formula, options):
    with pytest.warns(hg.HetgenWarning, match=r"is the same as .* write I\("):
        hg.Model(formula, cases.population()[0], **options)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("y ~ (x + w + sex)^2", "y ~ x + w + sex + x:w + x:sex + w:sex"),
        ("y ~ x*w - x", "y ~ w + x:w"),
        ("y ~ (x + I((w > 1) | (x > 1)))", "y ~ x + I((w > 1) | (x > 1))"),
        ("y ~ (1|herd/sex/count)", "y ~ (1|herd) + (1|herd:sex) + (1|herd:sex:count)"),
        ("y ~ (x|herd:sex/count)", "y ~ (x|herd:sex) + (x|herd:sex:count)"),
        ("y ~ student(1|herd/sex)", "y ~ student(1|herd) + student(1|herd:sex)"),
        ("y ~ (1|factor(herd):as.factor(count))", "y ~ (1|herd:count)"),
        ("y ~ (1||herd)", "y ~ (1|herd)"),
        ("y ~ (0 + x||herd)", "y ~ (0 + x|herd)"),
    ],
)
def test_two_spellings_give_one_design(written, meant):
    one, other = (hg.Model(text, cases.population()[0]).design for text in (written, meant))
    assert digest((one.traits, one.terms)) == digest((other.traits, other.terms))


def test_a_variance_formula_may_nest():
    one, other = (
        hg.Model("y ~ 1", cases.population()[0], residual_variance=text).design
        for text in ("~ (1|herd/sex)", "~ (1|herd) + (1|herd:sex)")
    )
    assert digest(one.terms) == digest(other.terms)


def test_a_column_with_a_slash_in_its_name_is_one_term():
    records = cases.population()[0].rename(columns={"herd": "herd/year"})
    assert [x.name for x in hg.Model("y ~ (1|herd/year)", records).design.terms] == ["herd_year"]


def test_an_ordinal_response_may_be_marked_as_a_factor():
    model = hg.Model("as.factor(score) ~ x", cases.population()[0], family="ordinal")
    assert model.design.traits[0].name == "score"


def test_a_power_inside_a_function_does_not_count_as_a_crossing():
    records = cases.population()[0]
    waves = " + ".join(f"np.sin({k}*x)" for k in range(2, 19))
    model = hg.Model(f"y ~ {waves} + I(center(w)**4) + I({'*'.join('w' * 12)})", records)
    assert len(model.design.traits[0].fixed.columns) == 20


@pytest.mark.parametrize(
    ("formula", "related", "options", "message"),
    [
        ("y ~ (1|sire)", True, {}, "pedigree is not used"),
        ("y ~ sire(sire)", False, {"add_founders": True}, "add_founders=True is not used"),
        ("y ~ additive(id)", True, {"genetic_variance": "proportional"}, "'proportional' is not"),
        ("y ~ 1", False, cases.CENSORED, "censored_upper= is not used"),
    ],
)
def test_an_argument_without_effect_gets_a_warning(formula, related, options, message):
    records, pedigree = cases.population()
    records = records[records["status"] != "interval"]
    with pytest.warns(hg.HetgenWarning, match=message):
        model = hg.Model(formula, records, pedigree if related else None, **options)
    assert message in str(model)


@pytest.mark.filterwarnings("error::hetgen.errors.HetgenWarning")
def test_a_pedigree_that_only_a_variance_formula_needs_is_used():
    model = hg.Model("y ~ 1", *cases.population(), residual_variance="~ additive(id)")
    assert model.design.notes == ()
