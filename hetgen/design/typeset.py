"""A model's equations as mathematics: MathML, which a browser shows without a script, and LaTeX.

They are read from the lines that the model prints. Each of the user's names is first replaced by
one private character, so that nothing in a name can be taken for a symbol or for markup.
"""

import html
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal, NamedTuple

from hetgen.design.describe import equations
from hetgen.design.types import Design

_FIRST_MASK = 0xF0000
_MASK = "[\U000f0000-\U000ffffd]"
# The symbol, and its power, that stands for the start of a parameter's name.
_SYMBOLS = {
    "log_var": ("γ", ""),
    "var": ("σ", "2"),
    "scale2": ("s", "2"),
    "cov": ("Σ", ""),
    "factor": ("f", ""),
    "alpha": ("α", ""),
    "nu": ("ν", ""),
    "u": ("u", ""),
}
_TOKEN = re.compile(
    rf" *(?:(?P<prefix>{'|'.join(_SYMBOLS)})(?:_(?P<owner>{_MASK}|[a-z]+)|\b)"
    r"|(?P<root>√.)|(?P<letter>[A-Za-z]\b)|(?P<operator>[-−+=~·⊗/(),;<\[\]])"
    rf"|(?P<text>{_MASK}|[A-Za-z]+|\d(?:[\d.]|,\d)*|\S))"
)
_LATEX = {
    **{"γ": r"\gamma", "σ": r"\sigma", "Σ": r"\Sigma", "α": r"\alpha", "ν": r"\nu"},
    **{
        "~": r"\sim",
        "·": r"\cdot",
        "⊗": r"\otimes",
        "−": "-",
        "\\": r"\backslash",
        "^": r"\hat{\,}",
    },
    **{x: f"\\{x}" for x in "_$%&#{}"},
}


class _Token(NamedTuple):
    kind: Literal["symbol", "root", "operator", "text"]
    text: str
    below: str = ""
    above: str = ""


def mathml(design: Design) -> str:
    """One ``math`` element for each equation, each on its own line."""

    def element(x: _Token) -> str:
        text, below = (html.escape(y).replace(" ", "&#160;") for y in (x.text, x.below))
        if x.kind == "operator":
            return f'<mo stretchy="false">{text.replace("~", "∼")}</mo>'
        if x.kind != "symbol":
            return (
                f"<mtext>{text}</mtext>" if x.kind == "text" else f"<msqrt><mi>{text}</mi></msqrt>"
            )
        if x.above:
            return f"<msubsup><mi>{text}</mi><mtext>{below}</mtext><mn>{x.above}</mn></msubsup>"
        return (
            f"<msub><mi>{text}</mi><mtext>{below}</mtext></msub>" if below else f"<mi>{text}</mi>"
        )

    lines = ("".join(map(element, line)) for line in _lines(design))
    rows = "".join(f'<div style="margin: .4em 0"><math>{line}</math></div>' for line in lines)
    style = "font-size: 115%; overflow-x: auto"
    return f'<div class="tex2jax_ignore mathjax_ignore" style="{style}">{rows}</div>'


def latex(design: Design) -> str:
    """The equations in one displayed block."""

    def text(words: str) -> str:
        # LaTeX and MathJax agree on how to escape a character only outside \text.
        parts = filter(None, re.split(r"([\\{}$%&#_^~<>])", re.sub(r"\s", " ", words)))
        return "".join(
            f"{{{_LATEX.get(x, x)}}}" if x in r"\{}$%&#_^~<>" else rf"\text{{{x}}}" for x in parts
        )

    def piece(x: _Token) -> str:
        if x.kind in ("text", "root"):
            return text(x.text) if x.kind == "text" else rf"\sqrt{{{x.text}}}"
        below, above = x.below and f"_{{{text(x.below)}}}", x.above and f"^{x.above}"
        return f"{_LATEX.get(x.text, x.text)}{below}{above}"

    rows = " \\\\\n".join(f"& {' '.join(map(piece, line))}" for line in _lines(design))
    return f"$$\\begin{{aligned}}\n{rows}\n\\end{{aligned}}$$"


def _lines(design: Design) -> Iterator[list[_Token]]:
    masked, names = _masked(design.written or design)
    for line in equations(masked):
        tokens: list[_Token] = []
        for found in _TOKEN.finditer(line):
            # Operators bring their own space, apart from a closing bracket.
            if (
                found[0][0] == " "
                and not found["operator"]
                and line[found.start() - 1] not in "−+=~⊗,;<"
            ):
                tokens.append(_Token("text", " "))
            if found["prefix"]:
                symbol, power = _SYMBOLS[found["prefix"]]
                token = _Token("symbol", symbol, (found["owner"] or "").translate(names), power)
            elif found["root"] or found["letter"]:
                token = _Token("root" if found["root"] else "symbol", found[0][-1])
            else:
                token = _Token(
                    "operator" if found["operator"] else "text", found[0].lstrip().translate(names)
                )
            tokens.append(token)
        yield tokens


def _masked(design: Design) -> tuple[Design, dict[int, str]]:
    """The Design with a mask for each name, and the names by the masks' code points."""
    masks: dict[str, str] = {}

    def mask(name: str) -> str:
        return masks.setdefault(name, chr(_FIRST_MASK + len(masks)))

    traits = []
    for x in design.traits:
        family = x.ordinal and replace(x.ordinal, categories=tuple(map(mask, x.ordinal.categories)))
        traits.append(replace(x, name=mask(x.name), family=family or x.family))
    terms = []
    for term in design.terms:
        effects = (
            replace(x, name=mask(x.name), column=mask(x.column), slope=x.slope and mask(x.slope))
            for x in term.effects
        )
        terms.append(replace(term, name=mask(term.name), effects=tuple(effects)))
    factors = tuple(replace(x, name=mask(x.name), column=mask(x.column)) for x in design.factors)
    options = {key: mask(x) if key == "weights" else x for key, x in design.options.items()}
    masked = replace(
        design, traits=tuple(traits), terms=tuple(terms), factors=factors, options=options
    )
    return masked, {ord(x): name for name, x in masks.items()}
