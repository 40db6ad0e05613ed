"""A formula's text: without LaTeX and comments, and with errors that point into it."""

from __future__ import annotations

import re

from stl_gym import limits
from stl_gym.errors import FormulaError
from stl_gym.logic.text.words import QUOTED

_LATEX = {"wedge": "∧", "land": "∧", "vee": "∨", "lor": "∨", "neg": "¬", "lnot": "¬"}
_LATEX |= {"le": "≤", "leq": "≤", "ge": "≥", "geq": "≥", "neq": "≠", "top": "⊤", "bot": "⊥"}
_LATEX |= {"to": "→", "rightarrow": "→", "Rightarrow": "→", "implies": "→", "cdot": "*"}
_LATEX |= {"Diamond": "◇", "lozenge": "◇", "Box": "□", "square": "□", "diamond": "◇"}
_LATEX |= {"in": "∈", "notin": "∉", "infty": "∞", "leftrightarrow": "↔", "times": "*"}
_LATEX |= dict.fromkeys(["left", "right", "big", "Big", "bigl", "bigr", "quad"], "")
_STYLED = r"\\(?:text|math)[a-z]*\{(?P<styled>[\w ]*)\}"
_MARKUP = re.compile(rf"{QUOTED}|{_STYLED}|(?<!/)\\(?P<command>[A-Za-z]+)|(?<!/)\\[,;! ]|\$")
_COMMENT = re.compile(QUOTED + r"|#[^\n]*|//[^\n]*|/\*.*?(\*/|\Z)", re.DOTALL)
_SHOWN_BEFORE, _SHOWN_AFTER = 60, 40  # Characters around a fault, to fit a terminal's line.


class Source:
    """`plain` is the text to be read. Every character in it keeps its position."""

    def __init__(self, text: str, is_file: bool = False) -> None:
        if not isinstance(text, str):
            raise FormulaError(f"A formula must be text, got {text!r}.")
        limits.enforce("FORMULA_CHARACTERS", len(text), "the formula's length")
        self.text, self.is_file = text, is_file
        self.plain = _COMMENT.sub(self._blank, _MARKUP.sub(_symbol, text))

    def _blank(self, comment: re.Match[str]) -> str:
        if comment[0].startswith('"'):
            return comment[0]
        if comment[1] == "":
            raise self.fault("This comment is never closed", comment.start())
        if comment[0].startswith("//") and not self.is_file:
            # Python's `s // 4` must not pass for `s` and a comment.
            line = self.text[self.text.rfind("\n", 0, comment.start()) + 1 : comment.start()]
            if line.strip() and not line.rstrip().endswith(";"):
                message = "Write floor(a / b) to divide, and # for a comment"
                raise self.fault(message, comment.start())
        return re.sub(r"[^\n]", " ", comment[0])

    def fault(self, message: str, position: int) -> FormulaError:
        return FormulaError(f"{message}, at {self.place(position)}", position)

    def place(self, position: int) -> str:
        line_start = self.text.rfind("\n", 0, position) + 1
        shown_from = max(line_start, position - _SHOWN_BEFORE)
        shown = self.text[shown_from : position + _SHOWN_AFTER].split("\n")[0].replace("\t", " ")
        place = f"column {position - line_start + 1}"
        if "\n" in self.text.strip():
            line = self.text.count("\n", 0, position) + 1
            place = f"line {line}, {place}"
        return f"{place}:\n  {shown}\n  {' ' * (position - shown_from)}^"


def _symbol(match: re.Match[str]) -> str:
    if match[0].startswith('"') or (match["command"] and match["command"] not in _LATEX):
        return match[0]
    return (match["styled"] or _LATEX.get(match["command"] or "", "")).strip().rjust(len(match[0]))
