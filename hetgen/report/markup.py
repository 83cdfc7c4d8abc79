"""The HTML of the report. Every piece of text is escaped here, where it enters the page."""

from html import escape
from typing import Any

import pandas as pd

import hetgen
from hetgen.results.summaries.summary import rounded

_MOST_ROWS = 60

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
img.wide {{ width: 100%; }}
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


def page(title: str, sections: dict[str, str]) -> str:
    """The whole page, without the sections that are empty."""
    body = "\n".join(f"<h2>{escape(name)}</h2>\n{x}" for name, x in sections.items() if x)
    return _PAGE.format(title=escape(title), sections=body, version=hetgen.__version__)


def paragraph(text: str, kind: str = "") -> str:
    """A paragraph, whose ``kind`` may be good, bad or note."""
    return f'<p class="{kind}">{escape(text)}</p>'


def table_of(table: pd.DataFrame) -> str:
    """The first rows of a table of results, rounded, and its notes."""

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
        f"<tbody>{body}</tbody></table></div>{''.join(paragraph(x, 'note') for x in notes)}"
    )
