"""The spellings of R and its packages: translate those that we can, and name ours for the rest."""

import keyword
import re
from dataclasses import dataclass

from hetgen.errors import InputError

QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""
AS_FACTOR = r"(?:as[._]factor|factor)"

_TRAITS = "give a list with a formula for each trait, as in ['y ~ x', 'z ~ x']"
_GENES = (
    "write additive(id) or sire(sire), and give the pedigree or an hg.Relationship as the third "
    "argument of hg.Model"
)
_BY_CLASS = "For a variance in each class, give residual_variance='~ sex' or genetic_variance"
_INSTEAD = {
    name: advice
    for names, advice in {
        "cbind mvbind": _TRAITS,
        "gr": f"{_GENES}. For t effects, write student(1|herd)",
        "vm ped giv grm nrm relmat vs vsr vsm animal": _GENES,
        "ide": "write permanent(id)",
        "idv": "write (1|herd)",
        "us usr corgh": (
            f"write (1 + age|herd) or additive(1 + age|id). For correlated traits, {_TRAITS}"
        ),
        "idh diag dsr": (
            "write (1 + age||herd) or (0 + sex||herd) for uncorrelated effects, or fix a "
            f"correlation of traits with priors={{'corr_additive': 0}}. {_BY_CLASS}"
        ),
        "str and mm": "write additive(id, maternal=dam) or sire(sire, mgs=mgs)",
        "at at.level dsum": f"write I(sex == 'F'):x for an effect in one class. {_BY_CLASS}",
        "leg pol": "write legendre(x, 2), as in additive(1 + legendre(x, 2)|id); or poly(x, 2)",
        "ns s spl te t2 rcs": "write a spline of fixed size, cr(x, df=4) or bs(x, df=4)",
        "offset": "add it as a term of its own, as in 'y ~ x + offset(-2 * w)'",
        "weights": "give weights='column', which divides the residual variance, or counts='column'",
        "cens Surv": "give censored='column', and censored_upper= for intervals",
        "fac ordered as.ordered as.character": "write C(x)",
        "relevel": "write C(x, contr.treatment('B')) to make B the reference level",
        "interaction": "write a:b, as in (1|herd:year)",
        "lin as.numeric as.double as.integer": "write I(x) for numbers, or days(x) for dates",
        "as.Date difftime": "write days(x), or I(days(end) - days(start))",
        "ifelse": "write np.where(x > 0, a, b)",
        "cut": "write C(np.digitize(x, [10, 20]))",
        "c": "write a list in square brackets, as in [1, 2]",
        "pmin": "write np.minimum(x, 10)",
        "pmax": "write np.maximum(x, 10)",
        "sd": "write x.std(), or scale(x)",
        "var": "write x.var()",
        "rank": "write x.rank()",
        "ceiling": "write np.ceil(x)",
        "quantile": "write np.quantile(x, 0.25)",
        **{
            name: f"write np.{name}(x)"
            for name in ("mean", "median", "min", "max", "sum", "round", "floor", "log1p")
        },
        **{name: f"write np.{name}(x), and np.pi for π" for name in ("sin", "cos", "tan")},
    }.items()
    for name in names.split()
}
_TOKEN = re.compile(
    rf"{QUOTED}|(?P<factor>(?<![\w.]){AS_FACTOR}\s*\()|(?P<call>[\w.]+\s*\()"
    r"|(?P<flag>\b(?:raw|center|scale)\s*=\s*[TF]\b)|[\w.]+|[<>=!]=|%in%|%/?%|&&|\|\||\S"
)
_WORDS = {"TRUE": "True", "FALSE": "False", "^": "**", "%%": "%", "%/%": "//"}
_RESERVED = set(keyword.kwlist) - {
    "True",
    "False",
    "None",
    "and",
    "or",
    "not",
    "if",
    "else",
    "in",
    "is",
}
_COMPARISONS = ("<", ">", "<=", ">=", "==", "!=")
_OPERATORS = {
    "&&": "(a > 0) & (b > 0)",
    "||": "(a > 0) | (b > 0)",
    "!": "~(a > 0)",
    "%in%": "x.isin([1, 2])",
}


@dataclass
class _Bracket:
    """An open bracket: whether it is within a function, and what its last argument holds."""

    is_code: bool
    compares: bool = False
    combines: bool = False


def refuse_foreign_functions(text: str) -> None:
    """Raise at the first function of another program, with the way to say the same here."""
    for name in re.findall(r"(?<![\w.])([\w.]+)\s*\(", re.sub(QUOTED, "_", text)):
        if name in _INSTEAD:
            raise InputError(f"{text}: hetgen has no {name}(). Instead, {_INSTEAD[name]}.")


def as_python(text: str) -> str:
    """Fixed terms as formulaic reads them: ``factor`` is ``C``, and in a function ``^`` is ``**``.

    The text is changed before it is parsed, because Python's own ``^`` binds more weakly than +.
    """
    refuse_foreign_functions(text)
    brackets = [_Bracket(is_code=False)]

    def translate(match: re.Match[str]) -> str:
        token, inner = match[0], brackets[-1]
        if match["factor"] or match["call"] or token in ("(", "[", "{"):
            brackets.append(_Bracket(inner.is_code or token != "("))
            return "C(" if match["factor"] else token
        if token in (")", "]", "}") and len(brackets) > 1:
            brackets.pop()
        if not inner.is_code:
            return token
        if match["flag"]:
            return token + ("rue" if token.endswith("T") else "alse")
        if (word := token.strip("`")) in _RESERVED:
            raise InputError(
                f"{text}: Python keeps the word {word} for itself. In a function or a response, "
                f"write that column as {word.capitalize()}, since case is ignored."
            )
        if token in _OPERATORS:
            raise InputError(f"{text}: there is no operator {token}. Write {_OPERATORS[token]}.")
        inner.compares = token != "," and (inner.compares or token in _COMPARISONS)
        inner.combines = token != "," and (inner.combines or token in ("&", "|"))
        if inner.compares and inner.combines:
            raise InputError(
                f"{text}: & and | bind more tightly than a comparison, unlike in R. Put each "
                "comparison in brackets, as in I((a > 0) & (b > 0))."
            )
        return _WORDS.get(token, token)

    return _TOKEN.sub(translate, text)
