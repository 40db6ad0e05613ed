"""Formula text to syntax trees."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

from stl_gym import limits
from stl_gym.errors import FormulaError, FormulaWarning, InputError, choices
from stl_gym.logic import syntax as s
from stl_gym.logic.collapse import collapses
from stl_gym.logic.nodes import durations
from stl_gym.logic.text import words
from stl_gym.logic.text.formula_builder import FormulaBuilder, Statement
from stl_gym.logic.text.lexer import Lexer
from stl_gym.logic.text.scope import Piece, Scope
from stl_gym.logic.text.source import Source
from stl_gym.logic.text.timing import Timing, period, same_period

Names = dict[str, s.Node]
_UNNAMED = "out"  # What RTAMT calls a formula without a name.


def parse(
    text: str, definitions: Mapping[str, str] | None = None, *, dt: float | None = None
) -> s.Formula:
    """Parse an STL formula.

    `definitions` names sub-formulas or terms, as `name = ...;` does in the text. Each may use
    those before it. With `dt`, the seconds in a step, bounds are seconds.

    >>> parse("eventually[0:7] always[0:1] goal", {"goal": "x > 4 && y > 4"}).horizon
    8
    >>> print(parse("always[0,1.5s] speed < 120", dt=0.1))
    G[0,15] speed < 120
    """
    return Document(text, definitions, dt=dt).formula()


def parse_with_names(
    text: str,
    definitions: Mapping[str, str] | None = None,
    *,
    dt: float | None = None,
    env_dt: Any = None,
) -> tuple[s.Formula, Names]:
    """The formula, and what each defined name stands for. Without `dt`, units use `env_dt`."""
    document = Document(text, definitions, dt=dt, env_dt=env_dt)
    formula = document.formula()
    del vars(formula)["origin"]  # It belongs to a mission now, so its steps are final.
    return formula, document.names


def is_name(text: str) -> bool:
    """Whether `text` can name a signal or a definition."""
    word = words.word_at(text, 0, len(text))
    return text.isidentifier() and word.kind == "NAME" and word.text == text


class Origin(NamedTuple):
    """The text that a formula came from, so that it can be read again in seconds."""

    text: str
    definitions: dict[str, str]
    params: dict[str, float]
    is_file: bool
    name: str | None
    dt: float | None
    dense: bool = False

    def document(self, dt: float | None = None) -> Document:
        text = self.text, self.definitions, self.params, self.is_file
        return Document(*text, self.dt or dt, dense=self.dense)


def origin_of(formula: s.Formula) -> Origin | None:
    return vars(formula).get("origin")


def in_time(formula: s.Formula, dt: float | None) -> s.Formula:
    """A formula that was parsed without `dt`, as if it had been parsed with it."""
    origin = origin_of(formula)
    if dt is None or origin is None:
        return formula
    if origin.dt is None:
        return origin._replace(dense=False).document(dt).formula(origin.name, warn=False)
    if not same_period(origin.dt, period("dt", dt)):
        raise InputError(f"The formula was parsed with dt={origin.dt:g}, but here dt is {dt:g}.")
    return formula


def in_dense_time(formula: s.Formula) -> s.Formula:
    """The formula with its bounds in seconds. Those of one that has no text count samples."""
    if (origin := origin_of(formula)) is None:
        return formula
    return origin._replace(dt=None, dense=True).document().formula(origin.name, warn=False)


def names_in(formula: s.Formula) -> Names:
    """What the names in the text of a formula stood for."""
    origin = origin_of(formula)
    return {} if origin is None else origin.document().names


class Document:
    """A text with all its statements: one formula, or a specification file.

    Attributes:
        statements: those of the text, in order.
        formula_names: the names of those that are formulas.
        signal_order: the signals as the text declares them, or a file's only one.
        numbers, uses_numbers: those declared as numbers, and whether one stands as a condition.
    """

    def __init__(
        self,
        text: str,
        definitions: Mapping[str, str] | None = None,
        params: Mapping[str, float] | None = None,
        is_file: bool = False,
        dt: float | None = None,
        env_dt: Any = None,
        dense: bool = False,
    ) -> None:
        definitions, params = _table("definitions", definitions), _table("params", params)
        params = {
            key: limits.finite_number(f"The parameter {key!r}", params[key]) for key in params
        }
        self._scope = Scope(Timing(dt, env_dt, dense))
        self._origin = Origin(
            text, definitions, params, is_file, None, self._scope.timing.dt, dense
        )
        for name, body in definitions.items():
            try:
                builder = FormulaBuilder(Source(body), self._scope)
                last = builder.build(Lexer(builder.source))[-1]
                builder.define(name, _within(name, _last_piece(last, builder.source)), 0)
            except FormulaError as error:
                raise _in_definition(name, error) from None
        self._builder = FormulaBuilder(Source(text, is_file), self._scope, params)
        self._give(params)
        lexer = Lexer(self._builder.source)
        self.statements: list[Statement] = self._builder.build(lexer)
        self.numbers = tuple(name for name in lexer.signals if name in self._scope.numbers)
        declared = tuple(name for name in lexer.signals if name not in self._scope.names)
        lone = is_file and len(self._scope.signals) == 1
        self.signal_order = declared or (tuple(self._scope.signals) if lone else ())
        for name in sorted(lexer.signals.keys() & params.keys()):
            raise InputError(f"{name!r} is a signal, not a parameter.")
        self._regroupings = self._builder.regroupings if lexer.declares_signals else []
        self._pieces = {
            str(name): piece
            for name, piece, text in self.statements
            if name and (_is_formula(piece, text) or self._is_output(str(name), piece))
        }
        if self.statements[-1].name is None:
            unnamed = lexer.title or _UNNAMED
            while unnamed in self._scope.names:
                unnamed += "_"
            self._pieces[unnamed] = self.statements[-1].piece
        self.formula_names = tuple(self._pieces)
        self.uses_numbers = self._builder.uses_numbers or any(
            map(self._builder.is_declared_number, self._pieces.values())
        )

    def _is_output(self, name: str, piece: Piece) -> bool:
        """RTAMT takes its last statement as the formula, be it only a number."""
        return name == self.statements[-1].name and self._builder.is_declared_number(piece)

    def _give(self, params: Mapping[str, float]) -> None:
        """A file may use a parameter that only the caller gives."""
        if not params:
            return
        source, present = self._builder.source, set()
        position = 0
        while (word := words.word_at(source.plain, position, len(source.plain))).kind != "EOF":
            present.add(word.text)
            position = word.end
        for name, value in params.items():
            if name not in present or not is_name(name):
                known = [one for one in present if is_name(one)]
                raise InputError(f"There is no parameter {name!r}. {choices(str(name), known)}")
            self._scope.names[name] = Piece(s.Number(value), 0)

    @property
    def names(self) -> Names:
        pieces = self._scope.names.items()
        return {name: piece.node for name, piece in pieces if not piece.fault and piece.ahead <= 0}

    def _piece(self, name: str | None) -> Piece:
        if name is not None and name not in self._pieces:
            raise InputError(f"There is no formula {name!r}. {choices(str(name), self._pieces)}")
        if name is None and not self._origin.is_file:
            return _last_piece(self.statements[-1], self._builder.source)
        if not self._pieces:
            raise FormulaError("There is no formula, only numbers.")
        return self._pieces[name or self.formula_names[-1]]

    def signals(self, name: str | None = None) -> tuple[str, ...]:
        """Those that a formula reads. They are known even if its bounds still need a `dt`."""
        return self._builder.formula(self._piece(name)).signals

    def is_bounded(self, name: str | None = None) -> bool:
        return not self._builder.formula(self._piece(name)).unbounded

    def unused_by_last(self) -> tuple[str, ...]:
        """The names of the formulas that are no part of the last."""
        used = set(map(id, self._piece(None).node.walk()))
        pieces = self._pieces.items()
        return tuple(
            name for name, piece in pieces if piece.node.children and id(piece.node) not in used
        )

    def formula(self, name: str | None = None, warn: bool = True) -> s.Formula:
        """The formula of that name, or the last one."""
        piece = self._piece(name)
        formula = copy.copy(self._builder.formula(piece))
        if piece.fault:
            raise piece.fault
        limits.enforce(
            "TRACE_SAMPLES", durations.split(formula.horizon)[1], "the formula's horizon"
        )
        vars(formula)["origin"] = self._origin._replace(name=name)
        if warn:
            self.warn_of_regroupings()
            for note in collapses(formula):
                warnings.warn(note, FormulaWarning, stacklevel=3)
        return formula

    def warn_of_regroupings(self) -> None:
        while self._regroupings:
            place = self._builder.source.place(self._regroupings.pop(0))
            note = "STLRom reads 'and', 'or' and '=>' from left to right. Here 'and' binds before "
            note += f"'or', and both before '=>'. Add parentheses, at {place}"
            warnings.warn(note, FormulaWarning, stacklevel=4)


def _table(what: str, given: Any) -> dict[str, Any]:
    if not isinstance(given or {}, Mapping):
        raise InputError(f"{what} must map names to values, got {given!r}.")
    return dict(given or {})


def _is_formula(piece: Piece, text: str) -> bool:
    """`ok = flag` may be one, while STLRom's `f := x[t]` is a number."""
    is_alias = isinstance(piece.node, s.Signal) and is_name(text)
    return is_alias or isinstance(piece.node, s.Formula)


def _last_piece(last: Statement, source: Source) -> Piece:
    """RTAMT and STLRom name the formula itself: "out = ..."."""
    if last.name is not None and isinstance(last.piece.node, s.Term):
        message = f"'=' defines {str(last.name)!r}; compare with =="
        raise source.fault(message, last.name.end_pos or 0)
    return last.piece


def _within(name: str, piece: Piece) -> Piece:
    if isinstance(piece.fault, FormulaError):
        return piece._replace(fault=_in_definition(name, piece.fault))
    return piece


def _in_definition(name: str, error: FormulaError) -> FormulaError:
    if str(error).startswith("In the definition"):
        return error
    return FormulaError(f"In the definition of {name!r}: {error}", error.position)
