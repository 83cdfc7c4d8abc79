"""One self-contained HTML page about a fit.

Every piece of text is escaped where it enters the page, and the page forbids scripts besides.
"""

import base64
import io
import os
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from html import escape
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import hetgen
from hetgen import plots
from hetgen.design.describe import describe
from hetgen.design.names import named
from hetgen.errors import InputError
from hetgen.results.protocols import Posterior
from hetgen.results.summaries import convergence
from hetgen.results.summaries.summary import rounded
from hetgen.results.summaries.tables import effect_suffixes
from hetgen.tables import atomic_path

_MOST_ROWS, _TOP, _MOST_DENSITIES = 60, 10, 6

_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>
body {{ font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
  max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }}
h2 {{ border-bottom: 1px solid #ccd3dc; margin-top: 2.2rem; }}
pre {{ background: #f3f5f8; padding: 1rem; white-space: pre-wrap; font-size: 13px; }}
.table {{ overflow-x: auto; }}
table {{ border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px; }}
th, td {{ padding: .15rem .7rem; text-align: right; white-space: nowrap; }}
th:first-child {{ text-align: left; }}
thead {{ border-bottom: 1px solid #1c2430; }}
tbody th {{ font-weight: normal; }}
tbody tr:nth-child(even) {{ background: #f3f5f8; }}
.good, .bad {{ border-left: 4px solid #2e7d4f; background: #eef7f1; padding: .5rem 1rem; }}
.bad {{ border-color: #b3402a; background: #fcf0ed; }}
.note, footer {{ color: #566171; font-size: 14px; }}
img {{ width: 30rem; max-width: 100%; }}
footer {{ margin-top: 2rem; }}
</style>
</head>
<body>
<h1>{title}</h1>
{sections}
<footer>Made by hetgen {version}.</footer>
</body>
</html>
"""


def write_report(fit: Posterior, path: str | os.PathLike[str], overwrite: bool) -> None:
    """Write the page, whole or not at all."""
    sections: dict[str, Callable[[Posterior], Iterator[str]]] = {
        "Model": _model,
        "Convergence": _convergence,
        "Estimates": _estimates,
        "Checks": _checks,
        "Top animals": _top_animals,
        "Plots": _plots,
    }
    with atomic_path(path, overwrite=overwrite) as temporary:
        bodies = {title: "\n".join(section(fit)) for title, section in sections.items()}
        page = _PAGE.format(
            title=escape(f"Analysis of {', '.join(trait.name for trait in fit.design.traits)}"),
            sections="\n".join(f"<h2>{title}</h2>\n{x}" for title, x in bodies.items() if x),
            version=hetgen.__version__,
        )
        temporary.write_text(page, encoding="utf-8")


def _model(fit: Posterior) -> Iterator[str]:
    yield f"<pre>{escape(describe(fit.design))}</pre>"


def _convergence(fit: Posterior) -> Iterator[str]:
    chains, length = fit.draws.values.residual.shape[:2]
    how = {k: f"{x:.3g}" if isinstance(x, float) else x for k, x in fit.draws.info.items()}
    details = "; ".join(f"{name.replace('_', ' ')}: {value}" for name, value in how.items())
    problems = convergence.sampling_problems(fit.design, fit.draws)
    if not problems:
        yield _paragraph("The chains agree, and the effective sample sizes suffice.", "good")
    for problem in problems + convergence.impossible_heritabilities(fit.design, fit.draws):
        yield _paragraph(problem, "bad")
    yield _paragraph(f"{chains} chains of {length:,} draws; {details}.", "note")


def _estimates(fit: Posterior) -> Iterator[str]:
    table = fit.summary()
    yield _paragraph("Posterior means, with equal-tailed 95% intervals.")
    fixed, factors = (table.index.str.startswith(start) for start in ("b[", "factor_"))
    yield _table(table[~fixed & ~factors])
    if fit.design.classes.labels != ("",) and table.index.str.startswith("h2").any():
        yield "<h3>Heritability by class</h3>"
        yield _table(fit.heritability())
    table.attrs = {}
    for title, rows in (("Fixed effects", fixed), ("Variance factors", factors)):
        if rows.any():
            yield f"<details{' open' * (rows is fixed)}><summary>{title}</summary>"
            yield f"{_table(table[rows])}</details>"


def _checks(fit: Posterior) -> Iterator[str]:
    try:
        table = fit.predictive_checks()
    except InputError as error:
        yield _paragraph(str(error), "note")
    else:
        yield _paragraph(
            "Statistics of the residuals, beside the 95% range of those that the model simulates. "
            "The spread of variances is the SD of the groups' log variances."
        )
        yield _table(table)
    effects = [effect for term in fit.design.terms for effect in term.effects]
    if any(effect.target == "residual" and effect.name.endswith("additive") for effect in effects):
        yield _paragraph(
            "Trust the genetic correlation of mean and variance only if the skewness is fine: a "
            "skewed trait mimics that correlation."
        )
    if fit.design.tails is not None and (not fit.draws.moments or _kept_weights(fit)):
        yield "<h3>Smallest t weights</h3>"
        yield _paragraph("A typical weight is 1. Rows of the records are counted from 0.")
        yield _table(fit.outliers(_TOP))


def _top_animals(fit: Posterior) -> Iterator[str]:
    if fit.design.genetic is None:
        return
    table, effect = fit.breeding_values(), _main_effect(fit)
    if fit.design.genetic.name not in fit.draws.moments and len(table) > _TOP:
        table[f"P(top {_TOP})"] = fit.top_probability(_TOP, effect=effect)
    yield _paragraph(f"The highest {effect} of {len(table):,} animals.")
    yield _table(table.nlargest(_TOP, effect))


def _plots(fit: Posterior) -> Iterator[str]:
    names = [x.name for x in named(fit.design, fit.draws.values) if x.role == "dispersion"]
    variances = [name for name in names if name.startswith("var_")][:_MOST_DENSITIES]
    wanted: dict[str, Callable[..., Any]] = {
        "Heritability": partial(plots.heritability, fit),
        **{name: partial(plots.density, fit, name) for name in variances},
        **{x: partial(plots.degrees_of_freedom, fit, x) for x in names if x.startswith("nu")},
        **{name: partial(plots.variance_factors, fit, name) for name in plots.factor_draws(fit)},
        "t weights": partial(plots.t_weights, fit),
        "Genetic trend": lambda ax: plots.genetic_trend(fit, effect=_main_effect(fit), ax=ax),
    }
    for title, draw in wanted.items():
        figure, png = Figure(figsize=(5, 3.4), dpi=150, layout="constrained"), io.BytesIO()
        try:
            draw(ax=figure.subplots())
        except InputError:
            # The plot says itself that it does not apply to this fit.
            continue
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            figure.savefig(png, format="png", metadata={"Software": None})
        data = base64.b64encode(png.getvalue()).decode()
        yield f'<img alt="{escape(title)}" src="data:image/png;base64,{data}">'


def _main_effect(fit: Posterior) -> str:
    return f"ebv{effect_suffixes(fit.design)[0]}"


def _kept_weights(fit: Posterior) -> bool:
    return fit.draws.record_weights is not None


def _paragraph(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{escape(text)}</p>'


def _table(table: pd.DataFrame) -> str:
    def row(label: object, cells: Any, tag: str) -> str:
        rest = "".join(f"<{tag}>{'' if pd.isna(x) else escape(str(x))}</{tag}>" for x in cells)
        return f"<tr><th>{escape(str(label))}</th>{rest}</tr>\n"

    shown = rounded(table.head(_MOST_ROWS))
    body = "".join(row(label, cells, "td") for label, *cells in shown.itertuples())
    notes = list(table.attrs.get("notes", ()))
    if len(table) > _MOST_ROWS:
        notes.append(f"These are the first {_MOST_ROWS} of {len(table):,} rows.")
    return (
        f'<div class="table"><table><thead>{row(table.index.name, table.columns, "th")}</thead>'
        f"<tbody>{body}</tbody></table></div>{''.join(_paragraph(x, 'note') for x in notes)}"
    )
