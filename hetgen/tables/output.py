"""Files that appear whole or not at all, and tables that are safe to open in a spreadsheet."""

import csv
import os
import re
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from hetgen.errors import InputError

# A spreadsheet evaluates a cell that starts with one of = + - @, unless it is a plain number.
# Apostrophes before such a start are matched too, so that the escape can always be undone.
_FORMULA = re.compile(r"'*\s*(?![+-][0-9]*\.?[0-9]+(?:[eE][+-]?[0-9]+)?\Z)[=+@-].", re.DOTALL)
# A spreadsheet that splits on ; or tabs does not see the quotation marks round a later field, so
# for it a cell also starts after each such mark or line end within the text.
_INNER_START = r"""(?=(?:['"]|[^\S\t\r\n])*[=+@-])"""
_INNER_FORMULA = re.compile(rf"(?<=[;\t\r\n]){_INNER_START}")
_INNER_ESCAPE = re.compile(rf"(?<=[;\t\r\n])'{_INNER_START}")
_OTHER_MARKS = re.compile(r"[;|\t\r]")
_PAUSES = (0, 0.05, 0.2, 0.5, 1)  # seconds before each try to replace a file


@contextmanager
def atomic_path(path: str | os.PathLike[str], *, overwrite: bool = False) -> Iterator[Path]:
    """A temporary path to write a file to, which becomes ``path`` if the block succeeds.

    A file that is replaced keeps its permissions, and a link keeps pointing to the new file.
    """
    target = Path(path).expanduser()
    refuse_existing(target, overwrite=overwrite)
    real = Path(os.path.realpath(target))
    real.parent.mkdir(parents=True, exist_ok=True)
    folder = real.with_name(f".hetgen-{secrets.token_hex(8)}")
    # On Windows a file keeps the rights of the folder that it was made in, so that is not private.
    folder.mkdir(0o777 if os.name == "nt" else 0o700)
    try:
        temporary = folder / target.name
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        refuse_existing(target, overwrite=overwrite)
        if real.exists():
            _copy_permissions(real, temporary)
        _replace(temporary, real)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _replace(new: Path, old: Path) -> None:
    """Windows cannot replace an open file, and a virus scanner opens each new one for a moment."""
    for pause in _PAUSES:
        time.sleep(pause)
        with suppress(PermissionError):
            new.replace(old)
            return
    raise InputError(
        f"{old} cannot be replaced: it is open in another program, or it is protected. Close it, "
        "or choose another name."
    )


def _copy_permissions(old: Path, new: Path) -> None:
    """The group, the owner and the mode, as far as the user and the file system allow."""
    status = old.stat()
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(new, -1, status.st_gid)
            os.chown(new, status.st_uid, -1)
    if new.stat().st_mode != status.st_mode:
        shutil.copymode(old, new)


def refuse_existing(path: Path, *, overwrite: bool) -> None:
    """Raise if a file cannot be written here. Call it before long work whose result goes here."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not an ordinary file. Choose another name.")
    if os.path.lexists(path) and not overwrite:
        raise InputError(
            f"{path} already exists. Choose another name, or replace it with overwrite=True "
            "(--overwrite)."
        )


def write_table(
    frame: pd.DataFrame, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write CSV in UTF-8, with the index unless it merely numbers the rows.

    Text that a spreadsheet would evaluate gets a leading apostrophe, which hetgen's readers remove.
    """
    named = any(name is not None for name in frame.index.names)
    if named or not pd.api.types.is_integer_dtype(frame.index.dtype):
        frame = frame.reset_index(allow_duplicates=True)
    safe = frame.rename(columns=_escape)
    texts = list(safe.columns)
    for position, dtype in enumerate(safe.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            cells = [_escape(cell) for cell in safe.iloc[:, position]]
            safe.isetitem(position, pd.array(cells, dtype=object))
            texts += cells
    # The csv module would leave a carriage return or another program's separator unquoted.
    marked = _OTHER_MARKS.search("".join(x for x in texts if isinstance(x, str)))
    quoting: Any = csv.QUOTE_NONNUMERIC if marked else csv.QUOTE_MINIMAL
    with atomic_path(path, overwrite=overwrite) as temporary:
        safe.to_csv(temporary, index=False, quoting=quoting)


def _escape(cell: Any) -> Any:
    if not isinstance(cell, str) or cell.isalnum():
        return cell
    return _INNER_FORMULA.sub("'", f"'{cell}" if _FORMULA.match(cell) else cell)


def unescape(text: str) -> str:
    """Text as it was before `write_table` made it safe."""
    if "'" not in text:
        return text
    text = _INNER_ESCAPE.sub("", text)
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
