from html.parser import HTMLParser

import pytest

import hetgen as hg
from tests import cases
from tests.results.made_up import made_up_fit, with_moments

pytestmark = [
    pytest.mark.pymc,
    pytest.mark.filterwarnings("ignore::hetgen.errors.HetgenWarning"),
]

SCRIPT = "<script>alert(1)</script>"


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.links, self.texts = [], [], []
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def report(fit, folder):
    fit.report(folder / "report.html")
    return Page((folder / "report.html").read_text(encoding="utf-8"))


def test_the_page_is_complete_self_contained_and_keeps_names_as_text(tmp_path):
    records = cases.population()[0]
    records = records.replace({"herd": {"H1": SCRIPT, "H2": "$x_{"}})
    records = records.assign(
        sire=SCRIPT + records["sire"].astype(str), **{"<script>": records["y"]}
    )
    model = hg.Model(
        "`<script>` ~ herd + sire(sire)",
        records,
        family="student",
        residual_variance="~ sex + inverse_gamma(herd)",
    )
    fit = made_up_fit(model)
    page = report(fit, tmp_path)

    assert {"Model", "Convergence", "Estimates", "Checks", "Top animals", "Plots"} < {*page.texts}
    best = fit.breeding_values()["ebv"].idxmax()
    assert {f"factor_herd[{SCRIPT}]", "factor_herd[$x_{]", best, "h2[sex=M]"} < {*page.texts}
    assert any("effective sample size is below" in text for text in page.texts)
    assert len(page.links) == 7
    assert all(link.startswith("data:image/png;base64,") for link in page.links)
    assert "script" not in page.tags

    for shown in (fit, model, fit.summary(), fit.breeding_values(), fit.outliers(), fit.idata):
        assert "script" not in Page(shown._repr_html_()).tags
    assert "mathjax_ignore" in fit._repr_html_()
    assert "factor_herd[$x_{]" in Page(fit._repr_html_()).texts[0]
    with pytest.raises(hg.InputError, match="already exists"):
        fit.report(tmp_path / "report.html")


@pytest.mark.parametrize(
    ("name", "heading"),
    [("binary", "skewness"), ("linear_and_threshold", "ebv_score"), ("uniformity", "mimics")],
)
def test_other_kinds_of_model_get_their_own_content(name, heading, tmp_path):
    assert heading in "".join(report(made_up_fit(cases.model(name)), tmp_path).texts)


def test_a_fit_with_running_moments_says_what_is_missing(tmp_path):
    text = "".join(report(with_moments(made_up_fit(cases.model("student"))), tmp_path).texts)
    assert "to save memory" in text
    assert "reliability" in text


def test_a_posterior_shows_its_genetic_parameters_and_traces(tmp_path):
    fit = made_up_fit(cases.model("student"))
    page = report(fit, tmp_path)
    assert {"Genetic parameters", "var_phenotypic", "Traces"} < {*page.texts}
    assert "math" in page.tags


def test_reml_and_blup_have_reports_that_say_what_they_are(tmp_path):
    records = cases.population()[0].rename(columns={"sex": SCRIPT})
    model = hg.Model(f"y ~ `{SCRIPT}` + additive(id)", records, cases.population()[1])
    fit = model.reml()
    page = report(fit, tmp_path)
    best = fit.breeding_values()["ebv"].idxmax()
    assert {"Genetic parameters", "Tests of the fixed effects", "p_value", best} < {*page.texts}
    assert "script" not in page.tags
    assert len(page.links) == 1
    assert "Priors" not in "".join(page.texts)

    fit.save(tmp_path / "fit.nc")
    others = {
        "model=model": hg.load(tmp_path / "fit.nc"),
        "NOT converge": model.reml(max_iterations=1),
        "approximate": model.blup(fit.summary()["estimate"], method="pcg"),
    }
    for words, other in others.items():
        (tmp_path / "report.html").unlink()
        assert words in "".join(report(other, tmp_path).texts)
