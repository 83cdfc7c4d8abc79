"""Each limit in the docs, tried just past its value with 3 GB and a few seconds of processor time.

Run as a program, this prints a line of JSON for each. A limit that takes too long ends it.
"""

import gzip
import io
import json
import math
import sys
import tempfile
import time
import warnings
import zipfile
from itertools import chain, repeat
from types import SimpleNamespace

import numpy as np
import openpyxl
import pandas as pd
from scipy import sparse

import hetgen as hg
from hetgen.tables import limits

MEMORY, SECONDS = 3 * 10**9, 10
MIB = 2**20


def stream(*parts):
    """An open file that is never whole in memory."""
    chunks = chain(*parts)
    return SimpleNamespace(read=lambda _: next(chunks, b""))


def hollow_file(size):
    with tempfile.NamedTemporaryFile() as file:
        file.truncate(size)
        hg.read_records(file.name)


def sheet(rows):
    """A workbook with a number in each of these (row, column)."""
    book, saved, edited = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    book.save(saved)
    cells = "".join(f'<row r="{r}"><c r="{c}{r}"><v>1</v></c></row>' for r, c in rows)
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(edited, "w") as new:
        for name in old.namelist():
            text = old.read(name).decode().replace("<sheetData/>", "<sheetData></sheetData>")
            text = text.replace("<sheetData />", "<sheetData></sheetData>")
            new.writestr(name, text.replace("<sheetData>", f"<sheetData>{cells}"))
    hg.read_records(io.BytesIO(edited.getvalue()))


def tall(*names):
    cells = np.broadcast_to(np.int8(1), (limits.MAX_ROWS + 1, len(names)))
    return pd.DataFrame(cells, columns=list(names), copy=False)


def model(formula, n=40, **options):
    """On columns y, count, a and b, of which the last two differ in every row, and x0, x1, ..."""
    rng, rows = np.random.default_rng(1), np.arange(n)
    columns = {f"x{j}": rng.normal(size=n) for j in range(70)}
    columns |= {"y": rng.normal(size=n), "a": rows, "b": rows, "count": rows + 10**9 - n + 2}
    return hg.Model(formula, pd.DataFrame(columns), **options)


def crossed(levels):
    """With a record for every ten cells, so that only the number of effects is too large."""
    a, b = np.divmod(np.arange(0, levels**2, 9, np.int32), np.int32(levels))
    hg.Model("y ~ 0 + C(a):C(b)", pd.DataFrame({"y": a % 7, "a": a, "b": b}))


def terms(count):
    """A short formula of this many terms, beside the intercept."""
    left, right = ("+".join(f"x{j}" for j in range(*ends)) for ends in ((0, 50), (50, 70)))
    more = "+".join(f"x{j}" for j in range(count - 1_000 - 990))
    return f"y ~ ({left}):({right}) + ({'+'.join(f'x{j}' for j in range(45))})**2 + {more}"


def dense(size):
    hg.Relationship(np.broadcast_to(1.0, (size, size)), np.arange(1, size + 1))


def sparse_inverse(size):
    hg.Relationship(sparse.coo_array((size, size)), pd.RangeIndex(1, size + 1), inverse=True)


def genotypes(size):
    rows = "".join(f"A{i} 012\n" for i in range(size))
    hg.Relationship.from_genotypes(io.BytesIO(rows.encode()))


def dominance(size):
    """One family of full sibs."""
    sibs = pd.DataFrame({"id": np.arange(size) + 3, "sire": 1, "dam": 2, "y": np.arange(size) % 7})
    hg.Model("y ~ dominance(id)", sibs, hg.Pedigree.from_frame(sibs[["id", "sire", "dam"]]))


def read(data):
    hg.read_records(io.BytesIO(data))


ROWS = b"1,2\n" * (MIB // 4)
LEVELS = math.isqrt(limits.MAX_FIXED_COLUMNS) + 1
PAIRS = "*".join(f"(x{2 * j}+x{2 * j + 1})" for j in range(16))
SIGNS = ":".join(f"C(x{j} > 0)" for j in range(11))
# What is tried, and what the refusal must say.
TRIALS = {
    "file": (lambda: hollow_file(limits.MAX_BYTES + 1), "17,179,869,184 bytes"),
    "file beyond the memory": (lambda: hollow_file(2 * 10**9), "needs at least 4.0 GB"),
    "stream beyond the memory": (
        lambda: hg.read_records(stream(repeat(b"1" * MIB + b"\n"))),
        "GB of memory",
    ),
    "growth": (lambda: read(gzip.compress(ROWS) * 256 + gzip.compress(b"1")), "200 times"),
    "line": (
        lambda: read(b"a\n" + b"1" * (limits.MAX_LINE_BYTES + 1) + b"\n1\n"),
        "67,108,864 bytes in one line",
    ),
    "lines": (
        lambda: hg.read_records(stream(repeat(b"\n" * 10**6, 250), [b"\n"])),
        "250,000,000 lines",
    ),
    "records": (lambda: hg.Model("y ~ 1", tall("y")), "250,000,000 records"),
    "animals": (lambda: hg.Pedigree.from_frame(tall("id", "sire", "dam")), "250,000,000"),
    "levels": (lambda: sparse_inverse(limits.MAX_LEVELS + 1), "250,000,000"),
    "columns": (lambda: read((b"1," * limits.MAX_COLUMNS + b"1\n") * 2), "1,000,000 columns"),
    "rows of a sheet": (lambda: sheet([(1, "B"), (2**20 + 1, "B")]), "1,048,576 rows"),
    "row 200 million": (lambda: sheet([(1, "B"), (2 * 10**8, "B")]), "1,048,576 rows"),
    "cells": (
        lambda: sheet([(1, "XFD"), *((row, "A") for row in range(2, 6105))]),
        "100,000,000 cells",
    ),
    "fixed effects": (lambda: crossed(LEVELS), "50,000,000 fixed effects"),
    "64 million effects": (lambda: model("y ~ C(a):C(b)", 8000), "64,000,000 cells"),
    "crossed cells": (lambda: model("y ~ C(a):C(b)", 1001), "1,002,001 cells"),
    "crossed factors": (lambda: model(f"y ~ {SIGNS}"), "crosses 11 factors"),
    "characters": (lambda: model("y ~ x1".ljust(19_997) + "+ x2"), "20,000 characters"),
    "terms": (lambda: model(terms(2_001)), "2,000 terms"),
    "16 factors": (lambda: model(f"y ~ {PAIRS}"), "2,000 terms"),
    "dense matrix": (lambda: dense(limits.MAX_DENSE_LEVELS + 1), "50,000 animals"),
    "genotyped animals": (lambda: genotypes(limits.MAX_DENSE_LEVELS + 1), "50,000 genotyped"),
    "dominance": (lambda: dominance(15_001), "at most 15,000"),
    "categories": (lambda: model("a ~ 1", 101, family="ordinal"), "may have 100"),
    "count": (lambda: model("count ~ 1", family="poisson"), "above 1,000,000,000"),
    "variance effects of REML": (
        lambda: model("y ~ 1", 6002, residual_variance="~ C(a // 2)").reml(),
        "at most 3,000",
    ),
    "run of 9.6 GB": (lambda: model("y ~ x1").fit(draws=15 * 10**7), "needs about 9.6 GB"),
}


def main(names):
    import resource

    warnings.simplefilter("ignore")
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    hard = resource.getrlimit(resource.RLIMIT_CPU)[1]
    for name in names:
        began, said = time.process_time(), "accepted"
        resource.setrlimit(resource.RLIMIT_CPU, (math.ceil(began) + SECONDS, hard))
        try:
            TRIALS[name][0]()
        except Exception as error:
            said = f"{type(error).__name__}: {error}"
        print(json.dumps([name, said, round(time.process_time() - began, 2)]), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or TRIALS)
