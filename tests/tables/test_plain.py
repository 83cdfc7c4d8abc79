"""The fast ways through a clean file, against the slow ones that serve any file."""

import io
import random
import warnings

import numpy as np
import pytest

from hetgen import InputError, read_records
from hetgen.tables import numbers, plain, table

CLEAN = ["1", "007", "-2.5", "1e3", "NA", "H12", "0.12345678901234567", "NL0123456789012", "x" * 60]
QUIRKS = ["", " 1", "a b", '"q"', '""', '" q "', "Zoe\u0308", "Zoë", "'=1", "\u00a0", "Total", "id"]
QUIRKS += ['"a,b"', '"a;b"', "#1", "1,5"]
FAULTS = ['"', 'a"b', '"a""b"', '"a\nb"', '"a" ', "# x", "\x0c", "\x1f", "\n", ",", ";", "\t", "\r"]


def made_up_file(rng):
    sep, end = rng.choice([",", ";", "\t", " ", "  "]), rng.choice(["\n", "\r\n", "\r"])
    cells = CLEAN * 12 + rng.sample(QUIRKS, 4) * 2 + rng.sample(FAULTS, 1)
    width, tail = rng.randint(1, 4), rng.choice(["", "", sep])
    rows = [["id", "a", "b", "c"][:width]]
    rows += [rng.choices(cells, k=width) if rng.random() < 0.9 else [] for _ in range(12)]
    rows += rows[:1] * (rng.random() < 0.1)
    return (end.join(sep.join(row) + tail for row in rows) + rng.choice(["", end])).encode()


def outcome(data):
    with warnings.catch_warnings(action="ignore"):
        try:
            frame = read_records(io.BytesIO(data))
        except InputError as error:
            return str(error)
    return frame.to_csv(), list(frame.dtypes), frame.attrs


def test_both_ways_give_the_same_table_notes_and_errors(monkeypatch):
    rng, taken = random.Random(1), []
    files = [made_up_file(rng) for _ in range(300)]

    def counted(*arguments):
        taken.append(plain.split_plain(*arguments))
        return taken[-1]

    monkeypatch.setattr(plain, "_BLOCK_BYTES", 100)
    monkeypatch.setattr(table, "split_plain", counted)
    fast = [*map(outcome, files)]
    assert sum(found is not None for found in taken) > 150
    monkeypatch.setattr(table, "split_plain", lambda *_: None)
    for data, found in zip(files, fast, strict=True):
        assert found == outcome(data), data


def test_fields_that_share_a_hash_stay_apart(monkeypatch):
    monkeypatch.setattr(plain, "_MIX", np.uint64(0))
    ids = ["NL0123456789", "NL0123456780", "NL0123456789"]
    assert read_records(io.StringIO("\n".join(["id", *ids])))["id"].tolist() == ids


@pytest.mark.parametrize("mark", ".,")
def test_a_batch_of_numbers_is_read_as_strictly_as_one(mark):
    rng = random.Random(1)
    signs = ["1", "234", "0", ".", ",", "e", "E", "+", "-", "−", "_", " ", "'", "\n", "inf", "nan"]
    for text in {"".join(rng.choices(signs, k=rng.randint(0, 4))) for _ in range(3000)}:
        expected = np.nan
        if numbers._PLAIN[mark].fullmatch(text) or numbers._GROUPED[mark].fullmatch(text):
            expected = float(text.translate(numbers._TO_PYTHON[mark]))
        np.testing.assert_equal(numbers.parse_numbers([text], mark)[0], [expected], repr(text))
