"""Sizes past which hetgen refuses at once, rather than run out of time or memory."""

from hetgen.errors import InputError

MAX_BYTES = 16 * 2**30  # of one file, after decompression
MAX_LINE_BYTES = 64 * 2**20
# Tables compress some 3 to 30 times. A file that swells far more is refused before it fills memory.
MAX_EXPANSION = 200
EXPANSION_FREE_BYTES = 256 * 2**20
MAX_ROWS = 250_000_000
MAX_COLUMNS = 1_000_000
MAX_WORKBOOK_ROWS = 2**20  # as in the .xlsx format
MAX_WORKBOOK_CELLS = 100_000_000
MAX_LEVELS = 250_000_000  # of a random term, or animals in a pedigree
MAX_FIXED_COLUMNS = 50_000_000
MAX_CROSSED_CELLS = 1_000_000  # of one interaction, unless it has a record for every ten
MAX_FORMULA_LENGTH = 20_000  # characters
MAX_FORMULA_TERMS = 2_000
MAX_DENSE_LEVELS = 50_000  # of a relationship matrix that is held dense


def check(size: int, limit: int, what: str) -> None:
    """Refuse a size past its limit. ``what`` is a plural, such as "rows in records.csv"."""
    if size > limit:
        raise InputError(f"There are more than {limit:,} {what}, which is hetgen's limit.")


def check_bytes(size: int, stored: int, name: str) -> None:
    """Refuse a file whose ``stored`` bytes have become ``size`` on decompression."""
    check(size, MAX_BYTES, f"bytes in {name}")
    if size > max(EXPANSION_FREE_BYTES, MAX_EXPANSION * stored):
        raise InputError(
            f"{name} grows more than {MAX_EXPANSION} times when it is decompressed, which is "
            "hetgen's limit. If it is a real table, decompress it first."
        )
