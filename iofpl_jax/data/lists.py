"""The rows of a list file, as an editor, a script or a spreadsheet writes them."""

import csv
import itertools
import re
import shlex
from pathlib import Path

from iofpl_jax.errors import InputError
from iofpl_jax.io.files import opened
from iofpl_jax.io.text import read_lines

_SUFFIXES = (".txt", ".lst", ".list", ".tsv", ".csv")
_LARGEST_GUESSED = 2**22  # Bytes. A larger file of another name is taken for a video without a look.
_FILE = re.compile(r"\.[A-Za-z]\w*$")
_ANY_SUFFIX = re.compile(r"\.\w+$")
_PLACES = {"back": 4, "bw": 4, "truth": 3, "gt": 3, "flow": 3, "disp": 3}
_PLACES |= {"0": 0, "1": 1, "2": 2, "first": 1, "second": 2, "left": 1, "right": 2, "prev": 1, "next": 2}


def is_list_file(path: Path) -> bool:
    if path.suffix.lower() in _SUFFIXES:
        return True
    try:
        with opened(path) as stream:
            is_text = b"\0" not in stream.read(4096) and path.stat().st_size < _LARGEST_GUESSED
        return is_text and bool(read_rows(path))
    except InputError:
        return False


def read_rows(path: Path) -> list[tuple[int, list[str]]]:
    """Each pair's line number and files. Titles and a header above them, and a column of row numbers, are left out."""
    rows: list[tuple[int, list[str]]] = []
    for number, line in read_lines(path):
        readings = _readings(line.replace("\\", "/").replace("\xa0", " "))
        # Between spaces or tabs a name may also end in a number, as frame.0001 does. A comma could be inside one.
        fitting = [each for each in readings if _are_files(each, _ANY_SUFFIX if each is readings[-1] else _FILE)]
        if columns := next(iter(fitting), None):
            rows.append((number, columns))
        elif line.strip(' \t,;"') and (rows or any(_FILE.search(word) for words in readings for word in words)):
            raise InputError(
                f"{path}, line {number}: expected the files FRAME1 FRAME2 [TRUTH [BACKWARD]], not {line[:80]!r}. "
                "Separate them by spaces, or by one comma or tab if a path holds spaces. Only TRUTH may be empty."
            )
        elif any(map(_is_out_of_order, readings)):
            raise InputError(
                f"{path}, line {number}: the columns go by their order, which must be FRAME1 FRAME2 TRUTH."
            )
    if not rows:
        raise InputError(f"{path} lists no pairs. Give a line for each: FRAME1 FRAME2 [TRUTH [BACKWARD]].")
    return rows


def _readings(line: str) -> list[list[str]]:
    """The line as split by each separator that it may have."""
    if "\t" in line:
        return [_cells(line, "\t")]
    lexer = shlex.shlex(line, posix=True)
    lexer.whitespace_split, lexer.quotes, lexer.commenters = True, '"', ""
    try:
        words = list(lexer)
    except ValueError:
        words = []
    return [_cells(line, ","), _cells(line, ";"), words]


def _cells(line: str, separator: str) -> list[str]:
    try:
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return []
    filled = [index for index, cell in enumerate(cells) if cell]
    cells = cells[filled[0] : filled[-1] + 1] if filled else [""]  # An empty cell between others keeps its place.
    return cells[cells[0].isdecimal() :]


def _are_files(columns: list[str], suffix: re.Pattern[str]) -> bool:
    """Only the truth may be left out."""
    named = [column for index, column in enumerate(columns) if column or index != 2]
    return 2 <= len(columns) <= 4 and all(suffix.search(column) and "\0" not in column for column in named)


def _is_out_of_order(header: list[str]) -> bool:
    places = [*itertools.takewhile(lambda place: place is not None, map(_place, header))]
    return places != sorted(places)  # type: ignore[type-var]


def _place(name: str) -> int | None:
    """Among the columns, as far as its name in a header tells."""
    patterns = ((rf"(?<![a-z]){word}" if len(word) > 1 else rf"(?<!\d){word}$", at) for word, at in _PLACES.items())
    return next((place for pattern, place in patterns if re.search(pattern, name.lower())), None)
