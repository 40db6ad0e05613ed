"""The words and symbols of formulas, as far as they can be told without their context."""

from __future__ import annotations

import re
from typing import NamedTuple

from stl_gym.logic.nodes import temporal, terms

_END = r"(?!\w|\.[^\W\d])"
# STLRom puts `_` before bounds. Before one index or one time, `ev_` is a signal.
_BOUNDED = rf"(?:_(?=\s*[\[{{(])(?!\[t?-?\d+\])|{_END})"
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
QUOTED = r'"(?:[^"\n]|"")+"'
_PATTERNS = {  # The first that matches wins.
    "IFF": rf"(?i:iff){_END}|<->|<=>|[↔⇔]",
    "EVENTUALLY": rf"(?:F|(?i:eventually|ev|finally)){_BOUNDED}|(?:<>|[◇◊♢⋄⬦])_?",
    "ALWAYS": rf"(?:G|(?i:always|alw|globally)){_BOUNDED}|(?:\[\]|[□◻☐⬜])_?",
    "UNTIL": rf"(?:U|𝒰|(?i:until)){_BOUNDED}",
    "NEXT": rf"(?:X|(?i:next)){_END}|[○◯]",
    "XOR": rf"(?i:xor){_END}|⊕",
    "IMPLIES": rf"(?i:implies){_END}|-->|->|=>|[→⇒⟹]",
    "_OR": rf"(?i:or){_END}|\|\|?|∨|\\/",
    "_AND": rf"(?i:and){_END}|&&?|∧|/\\",
    "TRUTH": rf"(?i:true|false){_END}|[⊤⊥]",
    "COMPARE": r"<=|>=|==|!==?|~=|[<>≤≥≠⩽⩾]",
    "_NOT": rf"(?i:not){_END}|[!~¬]",
    "IN": "[∈∉]",
    "DEFINE": ":=|=",
    "POWER": r"\*\*|\^",
    "TIMES": "[*/%×·]",
    "SIGN": "[-+−]",
    "NUMBER": NUMBER,
    "NAME": r"[^\W\d]\w*(?:\.[^\W\d]\w*)*|∞|" + QUOTED,
    "PAREN": r"\(",
    "PAREN_END": r"\)",
    "SQUARE": r"\[",
    "SQUARE_END": r"\]",
    "BRACE": r"\{",
    "BRACE_END": r"\}",
    "BAR": "‖",
    "_COMMA": ",",
    "_END": ";",
    "EOF": r"\Z",
    "OTHER": ".",
}
SPACE = r"[\s\u200b\ufeff]*"
_WORD = re.compile(
    SPACE + "(?:" + "|".join(f"(?P<{kind}>{text})" for kind, text in _PATTERNS.items()) + ")"
)

CALLS = (*terms.FUNCTIONS, "ln", "norm", "rise", "fall")
OPERAND_STARTS = ("NAME", "NUMBER", "TRUTH", "PAREN", "_NOT", "EVENTUALLY", "ALWAYS", "NEXT")


class Word(NamedTuple):
    kind: str
    text: str
    start: int
    end: int
    opens_line: bool


def word_at(text: str, position: int, end: int) -> Word:
    """The next word from `position` on."""
    match = _WORD.match(text, position, end)
    assert match is not None
    kind = str(match.lastgroup)
    start = match.start(kind)
    return Word(kind, match[kind], start, match.end(), "\n" in text[position:start])


def prefix_kind(word: Word) -> str | None:
    """The operator that a name is, if it stands before an operand."""
    return _kind_among(word, temporal.PREFIX_NAMES)


def infix_kind(word: Word) -> str | None:
    """The operator that a name is, if it stands between two operands."""
    return _kind_among(word, temporal.INFIX_NAMES)


def _kind_among(word: Word, kinds: dict[str, str]) -> str | None:
    return temporal.operator_named(word.text, kinds) if word.kind == "NAME" else None
