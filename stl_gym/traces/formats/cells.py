"""The cells of a table in text, and what each stands for."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Iterable, Iterator

from stl_gym.errors import InputError

_WORDS = dict.fromkeys(["true", "yes", "on", "wahr", "vrai", "verdadero", "vero"], 1.0)
_WORDS |= dict.fromkeys(["false", "no", "off", "falsch", "faux", "falso"], 0.0)
_WORDS |= dict.fromkeys(["", "nan", "na", "n/a", "#n/a", "null", "none", "-"], math.nan)
_WORDS |= {"∞": math.inf, "-∞": -math.inf}
_BLANKS = " \t\xa0\u202f\u200b\ufeff"
_PLAIN = str.maketrans("−－．，", "--.,")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?P<mark>[,.'’ \xa0\u202f])\d{3}(?:(?P=mark)\d{3})*")
_NUMBER = re.compile(r"[-+]?[\d.,]*\d[\d.,]*([eE][-+]?\d+)?")
_USUAL = {mark: re.compile(rf" ?-?[0-9]+([{mark}][0-9]*)?") for mark in ".,"}
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?]|#+(?![#\s]))")


class CellError(Exception):
    """The message goes on from "The cell ...", and says what to do."""


def trimmed(cell: str) -> str:
    return cell.strip().strip(_BLANKS)


def rows_of(lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that are neither empty nor comments, each with the number of its last line."""
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            if any(map(trimmed, row)) and not _is_comment(row[0]):
                yield reader.line_num, row
    except csv.Error:
        raise InputError("A cell is far too long. Is a quotation mark left open?") from None


def _is_comment(cell: str) -> bool:
    return cell.startswith(("#", "```")) and not _SPREADSHEET_ERROR.match(cell)


def number(cell: str, decimal: str) -> float:
    """A cell's value, or NaN if it is missing.

    `decimal` is the file's decimal mark, or "" if the file does not show which it is.
    """
    if decimal and _USUAL[decimal].fullmatch(cell):
        return float(cell.replace(",", "."))
    text = trimmed(cell).translate(_PLAIN)
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if not decimal and (grouped := _GROUPED.fullmatch(text)) and grouped["mark"] in ",.":
        raise CellError("may have a decimal mark or a thousands mark. Say which with --decimal")
    whole, mark, fraction = text.partition(decimal or ".")
    if grouped := _GROUPED.fullmatch(whole):
        whole = whole.replace(grouped["mark"], "")
    try:
        if "_" in text or "." in whole:  # Python's float would take these.
            raise ValueError
        return float(f"{whole}.{fraction}" if mark else whole)
    except ValueError:
        if _NUMBER.fullmatch(text):
            raise CellError("has another decimal mark than the rest of the file") from None
        raise CellError("is not a number, nor TRUE or FALSE") from None


def is_number(cell: str) -> bool:
    """Whether the cell is data with either decimal mark, and not missing."""
    for decimal in ".,":
        try:
            return not math.isnan(number(cell, decimal))
        except CellError:
            continue
    return False


def is_missing(cell: str) -> bool:
    return math.isnan(_WORDS.get(trimmed(cell).lower(), 0))


def decimal_mark(cells: Iterable[str], separator: str) -> str | None:
    """The decimal mark that these cells show: "" if it could be either, and None without any."""
    sure = {".": 0, ",": 0}
    doubtful, has_whole = set(), False
    for text in (trimmed(cell).translate(_PLAIN) for cell in cells):
        if not _NUMBER.fullmatch(re.sub(rf"['’{_BLANKS}]", "", text)):
            continue
        marks = re.findall("[.,]", text)
        if not marks:
            has_whole |= len(text.lstrip("+-")) == 3
        elif len(marks) == 1 and _GROUPED.fullmatch(text):
            doubtful.add(marks[0])
        elif marks.count(marks[-1]) == 1:
            sure[marks[-1]] += 1
    if any(sure.values()):
        return max(sure, key=sure.__getitem__)
    if not doubtful:
        return None
    # Semicolons come with decimal commas, so 950 and 1.200 may well be of a size.
    return "" if "," in doubtful or (doubtful and has_whole and separator == ";") else "."
