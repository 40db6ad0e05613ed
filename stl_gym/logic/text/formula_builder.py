"""From the parse of a text to formulas. Methods are named after the grammar's rules."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import lark

from stl_gym.errors import FormulaError
from stl_gym.logic import syntax as s
from stl_gym.logic.signal_names import split_shift
from stl_gym.logic.text.scope import Piece, Scope
from stl_gym.logic.text.source import Source
from stl_gym.logic.text.term_builder import SYMBOLS, TermBuilder, shifted

_WINDOWS = {"EVENTUALLY": s.Eventually, "ALWAYS": s.Always, "ONCE": s.Once}
_WINDOWS |= {"HISTORICALLY": s.Historically}
_NEIGHBOURS = {"NEXT": s.Eventually, "PREVIOUS": s.Historically, "STRONG_PREVIOUS": s.Once}
_SPANS = {"UNTIL": s.Until, "UNLESS": s.Unless, "RELEASE": s.Release, "SINCE": s.Since}
_DERIVED_LEVELS = 3  # What such an operator stands for is nested this deep.


class Statement(NamedTuple):
    name: lark.Token | None
    piece: Piece
    text: str
    """What the name stands for, as it was written."""


@lark.v_args(meta=True)
class FormulaBuilder(TermBuilder):
    """`build` gives the statements. `values` replace those of the parameters that they name.

    Attributes:
        regroupings: where STLRom, which reads `and`, `or` and `=>` from left to right, differs.
    """

    def __init__(
        self, source: Source, scope: Scope, values: Mapping[str, float] | None = None
    ) -> None:
        super().__init__(source, scope)
        self._values = values or {}
        self.regroupings: list[int] = []
        self.uses_numbers = False

    def is_declared_number(self, piece: Piece) -> bool:
        if not self.scope.numbers or not isinstance(piece.node, s.Term) or piece.is_vector:
            return False
        self.scope.visit(piece)
        names = {split_shift(name)[0] for name in piece.node.signals}
        found = bool(names) and names <= self.scope.numbers
        self.uses_numbers |= found
        return found

    def formula(self, piece: Piece) -> s.Formula:
        if self.is_declared_number(piece):  # In RTAMT, its value is the robustness.
            return _at_its_time(s.Comparison(">", self.term(piece), s.Number(0.0)), piece.ahead)
        if isinstance(piece.node, s.Signal):
            return _at_its_time(s.Proposition(piece.node.name), piece.ahead)
        if not isinstance(piece.node, s.Formula):
            message = "Expected a condition but found a number; compare it, as in x > 0"
            raise self.source.fault(message, piece.position)
        return piece.node

    def define(self, name: str, piece: Piece, position: int) -> None:
        if not isinstance(name, str) or not all(map(str.isidentifier, name.split("."))):
            raise FormulaError(f"{name!r} is not a valid name.")
        may_repeat = self.source.is_file or name in self._values  # STLRom's files may.
        if name in self.scope.names and not may_repeat:
            raise self.source.fault(f"{name!r} is defined twice", position)
        if name in self.scope.signals:
            raise self.source.fault(f"{name!r} is used before it is defined", position)
        self.scope.names[name] = piece

    def start(self, meta: Any, statements: list[Any]) -> list[Statement]:
        for name, piece, _ in statements[:-1]:
            if name is None:
                message = "Only the last statement may lack a name; join formulas with 'and'"
                raise self.source.fault(message, piece.position)
        return statements

    def unnamed(self, meta: Any, children: list[Any]) -> Statement:
        return Statement(None, children[0], self.source.plain[meta.start_pos : meta.end_pos])

    def definition(self, meta: Any, children: list[Any]) -> Statement:
        name, sign, piece = children
        text = self.source.plain[sign.end_pos : meta.end_pos].strip()
        is_parameter = sign.type == "PARAMETER" or name in self._values
        if is_parameter:
            self.scope.visit(piece)
        if is_parameter and (isinstance(piece.node, s.Formula) or piece.node.signals):
            message = f"{str(name)!r} is a parameter, so it must be a number"
            raise self.source.fault(message, piece.position)
        if name in self._values:
            piece, text = Piece(s.Number(self._values[name]), 0), repr(self._values[name])
        self.define(str(name), piece, name.start_pos)
        return Statement(name, piece, text)

    def implication(self, meta: Any, children: list[Any]) -> Piece:
        if len(children) > 3:
            message = f"A chain of {str(children[3])!r} is ambiguous: add parentheses"
            raise self.source.fault(message, children[3].start_pos)
        parts, position = children[::2], meta.start_pos
        left, right = map(self.formula, parts)
        self._note_regroupings(parts)
        if children[1].type == "IMPLIES":
            return self.join(s.Implies(left, right), position, parts)
        if children[1].type == "XOR":
            right = s.Not(right)
        one_way = self.join(s.Implies(left, right), position, parts)
        both_ways = s.And((s.Implies(left, right), s.Implies(right, left)))
        return self.join(both_ways, position, [one_way, one_way])

    def _note_regroupings(self, parts: Sequence[Piece]) -> None:
        self.regroupings += [part.position for part in parts[1:] if part.is_bare]

    def disjunction(self, meta: Any, parts: list[Piece]) -> Piece:
        self._note_regroupings(parts)
        return self._junction(s.Or, meta, parts)._replace(is_bare=True)

    def conjunction(self, meta: Any, parts: list[Piece]) -> Piece:
        return self._junction(s.And, meta, parts)._replace(is_bare=True)

    def _junction(self, kind: type[s.Junction], meta: Any, parts: Sequence[Piece]) -> Piece:
        if len(parts) == 1:
            return parts[0]
        return self.join(kind(tuple(map(self.formula, parts))), meta.start_pos, parts)

    def _bounded(self, kind: Any, meta: Any, bounds: Any, parts: list[Piece]) -> Piece:
        operands = [self.formula(part) for part in parts]
        window, fault = (0, s.UNBOUNDED), None
        if bounds is not None:
            window, fault = self.timed(self.scope.timing.window, bounds, bounds.start_pos, (0, 0))
        levels = _DERIVED_LEVELS if issubclass(kind, s.Derived) else 1
        piece = self.join(kind(*operands, *window), meta.start_pos, parts, levels)
        return piece._replace(fault=fault or piece.fault)

    def span(self, meta: Any, children: list[Any]) -> Piece:
        if len(children) > 4:
            message = f"A chain of {children[4].type.lower()} is ambiguous: add parentheses"
            raise self.source.fault(message, children[4].start_pos)
        left, operator, bounds, right = children
        return self._bounded(_SPANS[operator.type], meta, bounds, [left, right])

    def window(self, meta: Any, children: list[Any]) -> Piece:
        operator, bounds, operand = children
        return self._bounded(_WINDOWS[operator.type], meta, bounds, [operand])

    def neighbour(self, meta: Any, children: list[Any]) -> Piece:
        operator, bounds, operand = children
        if bounds is not None:
            message = "Next takes no bounds: write F[n,n] for n steps on"
            if operator.type != "NEXT":
                message = "Prev takes no bounds: write once[n,n] for n steps back"
            raise self.source.fault(message, bounds.start_pos)
        node = _NEIGHBOURS[operator.type](self.formula(operand), 1, 1)
        return self.join(node, meta.start_pos, [operand])

    def edge(self, name: str, meta: Any, operand: Piece) -> Piece:
        node = (s.Rise if name == "rise" else s.Fall)(self.formula(operand))
        return self.join(node, meta.start_pos, [operand], _DERIVED_LEVELS)

    def negation(self, meta: Any, parts: list[Piece]) -> Piece:
        return self.join(s.Not(self.formula(parts[0])), meta.start_pos, parts)

    def comparison(self, meta: Any, children: list[Any]) -> Piece:
        links = [
            self._compared(meta, children[i - 1], children[i], children[i + 1])
            for i in range(1, len(children), 2)
        ]
        return self._junction(s.And, meta, links)

    def _compared(self, meta: Any, left: Piece, operator: str, right: Piece) -> Piece:
        node = s.Comparison(SYMBOLS.get(operator, str(operator)), self.term(left), self.term(right))
        ahead = max(left.ahead, right.ahead)
        levels = 2 if ahead > 0 else 1
        for side in (left, right) if ahead > 0 else ():
            self.scope.visit(side)
        piece = self.join(_at_its_time(node, ahead), meta.start_pos, [left, right], levels)
        return piece._replace(ahead=0)

    def membership(self, meta: Any, children: list[Any]) -> Piece:
        subject, operator, opening, *values, closing = children
        is_set = opening == "{"
        if is_set != (closing == "}") or not (is_set or len(values) == 2):
            message = "Write an interval as [a,b] or (a,b), and a set as {a,b,c}"
            raise self.source.fault(message, opening.start_pos)
        if is_set:
            links = [self._compared(meta, subject, "==", value) for value in values]
        else:
            low, high = (value.node for value in values)
            if isinstance(low, s.Number) and isinstance(high, s.Number) and low.value > high.value:
                raise self.source.fault(f"The ends are reversed: {low} > {high}", opening.start_pos)
            relations = (">=" if opening == "[" else ">", "<=" if closing == "]" else "<")
            sides = zip(relations, values, ("-inf", "inf"), strict=True)
            links = [
                self._compared(meta, subject, relation, value)
                for relation, value, no_end in sides
                if value.size > 2 or str(value.node).lower() != no_end
            ] or [Piece(s.Truth(True), meta.start_pos)]
        piece = self._junction(s.Or if is_set else s.And, meta, links)
        return self.negation(meta, [piece]) if operator == "∉" else piece


def _at_its_time(predicate: s.Formula, ahead: int) -> s.Formula:
    """A predicate on x[t+n], as one that is judged n steps on and looks back."""
    return s.Eventually(shifted(predicate, -ahead), ahead, ahead) if ahead > 0 else predicate
