"""Text to tokens. What a word is may depend on its place: `once` can name a signal too."""

from __future__ import annotations

import re
from collections.abc import Iterator

import lark

from stl_gym.logic.text import words
from stl_gym.logic.text.source import Source
from stl_gym.logic.text.words import SPACE, Word

_TEMPORAL = {"EVENTUALLY", "ALWAYS", "NEXT", "UNTIL", "UNLESS", "RELEASE", "SINCE", "ONCE"}
_TEMPORAL |= {"HISTORICALLY", "PREVIOUS", "STRONG_PREVIOUS"}
_OPENING = ("PAREN", "SQUARE", "BRACE", "BAR")
_CLOSING = tuple(f"{kind}_END" for kind in _OPENING)
_OPERAND_ENDS = {"NAME", "NUMBER", "TRUTH", "INDEX", "FIELD", "TIME", *_CLOSING}
_NUMERIC = {"float", "real", "double", "int", "long"}
_TYPES = {*_NUMERIC, "bool", "complex"}
_ROLES = {"signal", "input", "output", "internal"}
# Bounds may hold parentheses two deep, as in [0, min(T, 2 * (a + b))].
_GROUP = r"\((?:[^][()]|\([^][()]*+\))*+\)"
_PART = rf"(?:[^][(){{}},]|{_GROUP})*+"
_INTERVAL = rf"[\[(]{_PART},{_PART}[\])]|\[[^][]+\]"
_BOUNDS = re.compile(rf"\{{\s*(?:{_INTERVAL}|[<>≤≥][^{{}}]*)\s*\}}|{_INTERVAL}")
_TWO_PARTS = re.compile(r"\[(?:[^:]*:.*|\s*[\w.]+\s+[\w.]+\s*)\]", re.DOTALL)
_ONE_ENTRY = re.compile(r"\[[^][,]*\]")
_FIRST_VALUE = re.compile(rf"\s*=\s*-?{words.NUMBER}[ \t\r]*(?=[;\n]|\Z)")
_ACCESS = re.compile(
    rf"{SPACE}(?P<TIME>\[\s*t\s*(?:[-+−][^][]*)?\])|(?P<CALLED>\(\s*t\s*(?:[-+−][^()]*)?\))"
    r"|[ \t]*(?P<INDEX>\[[^][]+\])|(?P<FIELD>\.[^\W\d]\w*)"
)
_HEADER = re.compile(
    r"specification[ \t]+(?P<title>[\w.]+)[ \t\r;]*(?=\n|\Z)"
    r"|from[ \t]+[\w.]+[ \t]+import[ \t]+(?P<type>\w+)|@\s*topic\s*\([^()]*\)"
)


class Lexer:
    """The tokens of a stretch of text. Declarations give none, and statements end in `_END`.

    Attributes:
        title: the name after RTAMT's `specification`.
        signals: the names that were declared as signals, in order.
        numbers: those of them that have a numeric type.
        declares_signals: whether there was a `signal` line, as in STLRom's files.
        opened: the brackets that are still open.
    """

    def __init__(self, source: Source, start: int = 0, end: int | None = None) -> None:
        self._source, self._text = source, source.plain
        self._position, self._end = start, len(self._text) if end is None else end
        self._last, self._last_text = "_END", ""
        self._in_parameters = False
        self._types = set(_TYPES)
        self.title: str | None = None
        self.signals: dict[str, None] = {}
        self.numbers: set[str] = set()
        self.declares_signals = False
        self.opened: list[Word] = []

    def __iter__(self) -> Iterator[lark.Token]:
        while (word := self._word(self._position)).kind != "EOF":
            if self._last == "_END" and self._skip_declaration(word):
                continue
            word = self._after_operand(word) if self._last in _OPERAND_ENDS else self._operand(word)
            yield self._token(word)
            if word.kind in _TEMPORAL and (bounds := self._bounds(word.end)):
                yield self._token(bounds)
            elif word.kind == "NAME":
                yield from self._accesses(word)

    def _word(self, position: int) -> Word:
        return words.word_at(self._text, position, self._end)

    def _token(self, word: Word) -> lark.Token:
        kind = word.kind
        if kind == "OTHER":
            advice = " (save the file as UTF-8)" if word.text == "\ufffd" else ""
            if word.text in "\"'“”":
                advice = ' (a name goes between two plain double quotes, as in "/odom/x")'
            raise self._source.fault(f"Unexpected {word.text!r}{advice}", word.start)
        if kind in _OPENING:
            self.opened.append(word)
        elif kind in _CLOSING and self.opened:
            self.opened.pop()
        elif self._in_parameters and kind == "DEFINE":
            kind = "PARAMETER"
        elif self._in_parameters and kind == "_COMMA" and not self.opened:
            kind = "_END"
        elif kind == "_END":
            self._in_parameters = False
        self._position, self._last, self._last_text = word.end, kind, word.text
        return lark.Token(kind, word.text, word.start, 1, 1, 1, 1, word.end)

    def _operand(self, word: Word) -> Word:
        if word.text in ("|", "||"):
            return word._replace(kind="BAR")
        kind = words.prefix_kind(word)
        return word._replace(kind=kind) if kind and self._takes_operand(word) else word

    def _after_operand(self, word: Word) -> Word:
        bar = self.opened[-1].text if self.opened and self.opened[-1].kind == "BAR" else None
        if bar and word.text.startswith(bar):
            return word._replace(kind="BAR_END", text=bar, end=word.start + len(bar))
        defines = self._defines(word)
        if not defines and (kind := words.infix_kind(word)):
            return word._replace(kind=kind)
        if word.kind == "_NOT" and (after := self._word(word.end)).text.lower() == "in":
            return word._replace(kind="IN", text="∉", end=after.end)
        is_call = word.kind == "PAREN" and self._last_text in words.CALLS
        starts = word.kind in words.OPERAND_STARTS and word.opens_line and not is_call
        if not self.opened and (defines or starts or word.text in ("param", "signal", "@")):
            # STLRom has no separator, and RTAMT's is optional.
            return Word("_END", "", self._position, self._position, False)
        return word

    def _defines(self, word: Word) -> bool:
        return word.kind == "NAME" and self._word(word.end).kind == "DEFINE"

    def _takes_operand(self, word: Word) -> bool:
        """Whether a name that can be a prefix operator is one here."""
        bounds = self._bounds(word.end)
        if bounds and ("," in bounds.text or bounds.text[0] == "{"):
            return True
        if bounds and bounds.text[0] == "[" and not _TWO_PARTS.fullmatch(bounds.text):
            return False  # H[0] or H[t - 1]
        after = self._word((bounds or word).end)
        if after.opens_line and (bounds or not word.text.islower()):
            return False  # A line may well end in `H` or in `H < 5`.
        return self._starts_operand(after) and not self._is_infix(after)

    def _starts_operand(self, word: Word) -> bool:
        return word.kind in words.OPERAND_STARTS and not self._defines(word)

    def _is_infix(self, word: Word) -> bool:
        """Whether a name that can be an infix operator has an operand to its right."""
        if not words.infix_kind(word):
            return False
        after, bounds = self._word(word.end), self._bounds(word.end)
        if bounds and re.search("[,:{]", bounds.text):
            return True
        if words.infix_kind(word) == "IN" and after.kind in ("SQUARE", "BRACE"):
            return not _ONE_ENTRY.match(self._text, after.start, self._end)
        return self._starts_operand(after) and not after.opens_line

    def _bounds(self, position: int) -> Word | None:
        word = self._word(position)
        if word.kind == "COMPARE" and word.text[0] in "<>≤≥⩽⩾":  # G<=5
            limit = self._word(word.end)
            if limit.kind not in ("NUMBER", "NAME") or limit.text in words.CALLS:
                return None
            unit = self._word(limit.end)
            end = unit.end if unit.kind == "NAME" and unit.start == limit.end else limit.end
        elif word.kind in _OPENING and (match := _BOUNDS.match(self._text, word.start, self._end)):
            end = match.end()
        else:
            return None
        return Word("BOUNDS", self._text[word.start : end], word.start, end, False)

    def _accesses(self, name: Word) -> Iterator[lark.Token]:
        while match := _ACCESS.match(self._text, self._position, self._end):
            kind = str(match.lastgroup)
            if kind == "CALLED" and name.text in words.CALLS:
                return
            if kind == "INDEX" and "," in match[kind]:
                message = f"{name.text!r} is no operator with bounds (index a matrix as m[0][1])"
                raise self._source.fault(message, name.start)
            start, kind = match.start(kind), kind.replace("CALLED", "TIME")
            yield self._token(
                Word(kind, self._text[start : match.end()], start, match.end(), False)
            )

    def _skip_declaration(self, word: Word) -> bool:
        """At the start of a statement: pass over what only declares, and say if there was any."""
        if word.kind == "_END":
            self._position = word.end
            return True
        if header := _HEADER.match(self._text, word.start, self._end):
            self.title = header["title"] or self.title
            self._types.add(header["type"])
            self._position = header.end()
            return True
        keywords = {"param", "const", *_ROLES, *self._types}
        name = self._word(word.end)
        if word.text not in keywords or name.kind != "NAME" or self._is_infix(name):
            return False
        is_number = word.text in _NUMERIC
        if word.text != "signal":  # Pass the type, as in `input float x`.
            typed = self._word(name.end)
            if typed.kind == "NAME" and not typed.opens_line and name.text in self._types:
                is_number, name = name.text in _NUMERIC, typed
        self._position = name.start
        if word.text in ("param", "const"):
            self._in_parameters = True
        elif not self._defines(name):
            self.declares_signals |= word.text == "signal"
            self._skip_names(name, is_number)
        elif initial := _FIRST_VALUE.match(self._text, name.end, self._end):
            self._position = initial.end()  # RTAMT ignores a variable's first value.
            self._declare(name, is_number)
        return True

    def _declare(self, name: Word, is_number: bool) -> None:
        self.signals[name.text] = None
        if is_number:
            self.numbers.add(name.text)

    def _skip_names(self, name: Word, is_number: bool) -> None:
        while name.kind == "NAME" and not self._defines(name):
            self._declare(name, is_number)
            self._position = name.end
            name = self._word(name.end)
            if name.kind == "_COMMA":
                self._position = name.end
                name = self._word(name.end)
            elif name.opens_line or name.text in ("param", "const", *_ROLES, *self._types):
                return
