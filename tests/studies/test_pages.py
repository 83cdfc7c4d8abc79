"""The examples in the page on translating, and the notebooks as they are kept."""

import contextlib
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hetgen as hg
from hetgen.design.coordinates import to_user
from hetgen.design.digest import digest
from hetgen.design.names import named
from hetgen.engines.compiling import NOTICE
from hetgen.models import blasco
from tests.montecarlo import moments
from tests.results.made_up import made_up_values

ROOT = Path(__file__).parents[2]
TRANSLATIONS = re.findall(r'\| `(\[?".*)` \|\n', (ROOT / "docs/translating.md").read_text("utf-8"))


@pytest.fixture(scope="module")
def rabbits():
    data, rng = blasco.simulate(1, rabbits=200), np.random.default_rng(1)
    records = pd.concat([data.records] * 2, ignore_index=True)
    n, herd = len(records), rng.integers(12, size=len(records))
    y = rng.normal(0.5 * (records["sex"] == "M") + rng.normal(0, 0.7, 12)[herd])
    columns = {"y": y, "z": rng.normal(size=n), "upper": y + 1, "score": np.digitize(y, [0, 1])}
    columns |= {"herd": herd, "age": rng.random(n), "n": rng.integers(1, 4, n)}
    columns["cases"] = columns["score"] + columns["n"]
    status = rng.choice(["none", "right", "interval"], n)
    return records.assign(**columns, status=status), data.pedigree


# A model has the parameter if, and only if, its translation has the pattern.
MEANINGS = {
    "var_additive": r'~ [^"]*additive\(',
    "var_sire": r"sire\(",
    "var_permanent": r"^[^=]*permanent\(",
    "var_maternal": "maternal=",
    "var_herd": r"^[^=]*\(1[^()]*\|herd",
    "var_herd_age": r"age\|+herd",
    "var_additive_age": r"age\|id",
    "nu": r'family="(student|ordinal_t)"',
    "nu_herd": r"student\(1\|herd",
    "threshold": r'family=.*"ordinal',
    "log_var_residual": r'residual_variance="~ (sex|age)',
    "var_log_residual_herd": r"residual_variance=.*\|herd",
    "var_log_residual_additive": r"residual_variance=.*additive",
    "cov_residual": r"^\[",
}


@pytest.mark.filterwarnings("ignore::hetgen.errors.HetgenWarning")
def test_every_translation_has_its_parameters_and_needs_each_of_its_options(rabbits):
    def model(formula, **options):
        related = re.search(r"additive|sire\(", str(formula))
        return hg.Model(formula, rabbits[0], rabbits[1] if related else None, **options)

    assert len(TRANSLATIONS) > 30
    for text in (text.replace(r"\|", "|") for text in TRANSLATIONS):
        names = {"priors": hg.priors, "call": lambda formula, **options: (formula, options)}
        formula, options = eval(f"call({text})", names)
        design = model(formula, **options).design
        found = {x.name for x in named(design, made_up_values(design, 1, 1))}
        expected = {name for name, pattern in MEANINGS.items() if re.search(pattern, text)}
        assert found & MEANINGS.keys() == expected, text
        for left_out in options:
            with contextlib.suppress(hg.InputError):
                rest = {name: value for name, value in options.items() if name != left_out}
                assert digest(model(formula, **rest).design) != digest(design), (text, left_out)


@pytest.mark.slow
@pytest.mark.pymc
@pytest.mark.parametrize(
    ("family", "prior", "ours", "scale"),
    [
        ("threshold", "V = 0.2, nu = 8", hg.priors.ScaledInverseChiSquared(8, 0.2), 1),
        ("ordinal", "V = 2, nu = 5, alpha.V = 0.09", hg.priors.HalfStudentT(5, 0.3), 2),
    ],
)
def test_priors_and_probit_scales_translate_from_mcmcglmm(
    rabbits, tmp_path, family, prior, ours, scale
):
    load = ["Rscript", "-e", "library(MCMCglmm)"]
    if not shutil.which("Rscript") or subprocess.run(load, capture_output=True).returncode:
        pytest.skip("R's MCMCglmm is not installed")
    rabbits[0].to_csv(tmp_path / "records.csv")
    script = f"""
        d <- transform(read.csv("records.csv"), herd = factor(herd), score = factor(score))
        set.seed(1)
        m <- MCMCglmm(score ~ sex, ~herd, data = d, family = "{family}", nitt = 21000, thin = 5,
            burnin = 1000, verbose = FALSE,
            prior = list(R = list(V = 1, fix = 1), G = list(G1 = list({prior}, alpha.mu = 0))))
        write.csv(cbind(m$Sol, m$CP, m$VCV[, 1]), "draws.csv", row.names = FALSE)"""
    (tmp_path / "fit.R").write_text(script)
    subprocess.run([*load, "-e", "source('fit.R')"], cwd=tmp_path, check=True)
    intercept, sex, cut, variance = pd.read_csv(tmp_path / "draws.csv").to_numpy().T
    priors = {"default": "flat", "var_herd": ours}
    model = hg.Model("score ~ sex + (1|herd)", rabbits[0], family="ordinal", priors=priors)
    values = to_user(model.design, model.fit(draws=2000, seed=1, cores=1).draws.values)
    for theirs, draws in [
        (sex / scale**0.5, values.b[..., 0]),
        (-intercept / scale**0.5, values.thresholds[..., 0]),
        ((cut - intercept) / scale**0.5, values.thresholds[..., 1]),
        (np.log(variance / scale), np.log(values.covariances["herd"][..., 0, 0])),
    ]:
        for (x, dx), (y, dy) in zip(moments(theirs[None]), moments(draws), strict=True):
            assert abs(x - y) < 4 * np.hypot(dx, dy)


@pytest.mark.parametrize(
    "path",
    sorted([*ROOT.glob("notebooks/*.ipynb"), *ROOT.glob("notebooks/answers/*.ipynb")]),
    ids=lambda x: f"{x.parent.name}/{x.stem}",
)
def test_a_notebook_is_kept_with_clean_outputs_and_a_lesson_has_a_picture(path):
    nbformat, build = pytest.importorskip("nbformat"), pytest.importorskip("notebooks.build")
    notebook = nbformat.read(path, as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    if path.parent.name != "answers":
        assert any("image/png" in x.get("data", {}) for cell in code for x in cell.outputs)
    assert build.blemishes(notebook) == []
    code[0].outputs.append(nbformat.v4.new_output("stream", name="stderr", text=str(ROOT)))
    assert {text.split()[1] for text in build.blemishes(notebook)} == {"warning:", "local"}


def test_the_notice_of_compiling_is_not_kept_among_the_outputs():
    nbformat, build = pytest.importorskip("nbformat"), pytest.importorskip("notebooks.build")
    outputs = [nbformat.v4.new_output("display_data", {"text/plain": x}) for x in (NOTICE, "0.25")]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(outputs=outputs)])
    build.clean(notebook)
    assert notebook.cells[0].outputs == outputs[1:]
