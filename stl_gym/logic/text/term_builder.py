"""From the parse of a text to terms. Methods are named after the grammar's rules."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from importlib.resources import files
from typing import Any, TypeVar

import lark
import numpy as np

from stl_gym import limits
from stl_gym.errors import FormulaError, InputError, LimitError, choices
from stl_gym.logic import signal_names
from stl_gym.logic import syntax as s
from stl_gym.logic.nodes.terms import FUNCTIONS, VARIADIC
from stl_gym.logic.text import timing, words
from stl_gym.logic.text.lexer import Lexer
from stl_gym.logic.text.scope import Piece, Scope
from stl_gym.logic.text.source import Source

SYMBOLS = {"≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "≠": "!=", "!==": "!=", "~=": "!="}
SYMBOLS |= {"−": "-", "×": "*", "·": "*", "**": "^"}
_ARITHMETIC = {"NUMBER", "NAME", "SIGN", "TIMES", "POWER", "PAREN", "PAREN_END", "_COMMA"}
_HINTS = {"=": " (compare with ==)", "[": " (bounds look like [0,5])"}
Steps = TypeVar("Steps")


class _Tokens(lark.lexer.Lexer):
    def __init__(self, configuration: Any) -> None:
        pass

    def lex(self, tokens: Iterable[lark.Token]) -> Iterator[lark.Token]:  # type: ignore[override]
        return iter(tokens)


@functools.cache
def _grammar() -> lark.Lark:
    source = files("stl_gym.logic").joinpath("grammar.lark").read_text("utf-8")
    return lark.Lark(source, parser="lalr", lexer=_Tokens, propagate_positions=True)


@lark.v_args(meta=True)
class TermBuilder(lark.visitors.Transformer_NonRecursive):
    def __init__(self, source: Source, scope: Scope) -> None:
        super().__init__(visit_tokens=False)
        self.source, self.scope = source, scope

    def build(self, lexer: Lexer) -> Any:
        try:
            tree = _grammar().parse(lexer)
            self.scope.numbers |= lexer.numbers
            return self.transform(tree)
        except lark.exceptions.VisitError as error:
            raise error.orig_exc from None
        except lark.UnexpectedToken as error:
            raise self._explain(error.token, lexer) from None

    def _explain(self, token: lark.Token, lexer: Lexer) -> FormulaError:
        if token.type != "$END":
            message = f"Unexpected {str(token)!r}{_HINTS.get(token, '')}"
            return self.source.fault(message, token.start_pos or 0)
        if lexer.opened:
            what = "parenthesis" if lexer.opened[-1].kind == "PAREN" else "bracket"
            return self.source.fault(f"This {what} is never closed", lexer.opened[-1].start)
        if not token.end_pos:
            return FormulaError("The formula is empty.")
        return self.source.fault("The formula ends too early", token.end_pos)

    def join(self, node: s.Node, position: int, parts: Sequence[Piece], levels: int = 1) -> Piece:
        depth = levels + max(part.depth for part in parts)
        size = 1 + sum(part.size for part in parts)
        limits.enforce("NESTING", depth, "the formula's nesting")
        limits.enforce("FORMULA_NODES", size, "the number of operators and operands")
        ahead, is_vector = max(part.ahead for part in parts), any(p.is_vector for p in parts)
        fault = next((part.fault for part in parts if part.fault), None)
        return Piece(node, position, depth, size, ahead, is_vector, fault)

    def term(self, piece: Piece, may_be_vector: bool = False) -> s.Term:
        if isinstance(piece.node, s.Truth):
            return s.Number(float(piece.node.value))
        if not isinstance(piece.node, s.Term):
            raise self.source.fault("Expected a number but found a condition", piece.position)
        if piece.is_vector and not may_be_vector:
            message = "Expected a number but found a vector; take its norm(...)"
            raise self.source.fault(message, piece.position)
        return piece.node

    def constant(self, start: int, end: int) -> float:
        """The value of a bound or an index: arithmetic on numbers and on names for them."""
        text = self.source.plain[start:end].strip()
        if text.removeprefix("+").lower() in timing.INFINITE and text not in self.scope.names:
            return math.inf
        if text.isascii() and text.isdigit() and math.isfinite(float(text)):  # Nearly always.
            return float(text)
        kinds = {token.type for token in Lexer(self.source, start, end)}
        if not kinds or not kinds <= _ARITHMETIC:
            raise self.source.fault(f"Expected a number but found {text!r}", start)
        piece = TermBuilder(self.source, self.scope).build(Lexer(self.source, start, end))
        self.scope.visit(piece)
        term = self.term(piece)
        if term.signals:
            name = term.signals[0]
            message = f"{name!r} has no value here: define it first, as in {name} = 5"
            raise self.source.fault(message, piece.position)
        with np.errstate(all="ignore"):
            value = float(term.evaluate({}))
        if not math.isfinite(value):
            raise self.source.fault(f"{text!r} is not a finite number", piece.position)
        return value

    def timed(
        self, convert: Callable[..., Steps], text: str, position: int, stand_in: Steps
    ) -> tuple[Steps, InputError | None]:
        """Bounds in steps, or a stand-in and the reason why there are none."""
        try:
            return convert(text, position, self.constant), None
        except timing.BoundsError as error:
            raise self.source.fault(str(error), position) from None
        except timing.TimingError as error:
            return stand_in, self.source.fault(str(error), position)
        except LimitError as error:
            return stand_in, error

    def start(self, meta: Any, statements: list[Any]) -> Any:
        if len(statements) > 1:
            raise self.source.fault("Expected one number", meta.start_pos)
        return statements[0]

    def unnamed(self, meta: Any, children: list[Any]) -> Any:
        return children[0]

    def group(self, meta: Any, children: list[Any]) -> Piece:
        return children[1]._replace(is_bare=False)

    def infix(self, meta: Any, children: list[Any]) -> Piece:
        left, operator, right = children
        return self._operation(SYMBOLS.get(operator, str(operator)), meta, [left, right])

    def _operation(self, operator: str, meta: Any, parts: Sequence[Piece]) -> Piece:
        operands = tuple(self.term(part, may_be_vector=True) for part in parts)
        return self.join(s.Operation(operator, operands), meta.start_pos, parts)

    def sign(self, meta: Any, children: list[Any]) -> Piece:
        sign, operand = children
        term = self.term(operand, may_be_vector=True)
        if sign != "+":
            negative = s.Operation("neg", (term,))
            term = s.Number(-term.value) if isinstance(term, s.Number) else negative
        return self.join(term, meta.start_pos, [operand])

    def call(self, meta: Any, children: list[Any]) -> Piece:
        name, _, *arguments, _ = children
        if name not in words.CALLS:
            message = f"Unknown function {str(name)!r}. {choices(name, words.CALLS)[:-1]}"
            raise self.source.fault(message, name.start_pos)
        if name == "norm" and len(arguments) == 1:
            return self._norm(meta, arguments[0])
        if name == "log" and len(arguments) == 2:  # RTAMT's log(x, base).
            logarithms = [self._operation("log", meta, [part]) for part in arguments]
            return self._operation("/", meta, logarithms)
        function = {"ln": "log", "norm": "hypot"}.get(name, str(name))
        count = FUNCTIONS[function].nin if function in FUNCTIONS else 1
        if len(arguments) < count or (len(arguments) > count and function not in VARIADIC):
            more = " or more" if function in VARIADIC else ""
            raise self.source.fault(f"{name} takes {count}{more} argument(s)", name.start_pos)
        if function not in FUNCTIONS:
            return self.edge(name, meta, arguments[0])
        return self._operation(function, meta, arguments)

    def edge(self, name: str, meta: Any, operand: Piece) -> Piece:
        raise self.source.fault("Expected a number but found a condition", meta.start_pos)

    def bars(self, meta: Any, children: list[Any]) -> Piece:
        bar, operand, _ = children
        return self._operation("abs", meta, [operand]) if bar == "|" else self._norm(meta, operand)

    def vector(self, meta: Any, children: list[Any]) -> Piece:
        parts = children[1:-1]
        node = s.Vector(tuple(map(self.term, parts)))
        return self.join(node, meta.start_pos, parts)._replace(is_vector=True)

    def _norm(self, meta: Any, operand: Piece) -> Piece:
        term = self.term(operand, may_be_vector=True)
        piece = self.join(s.Norm(term), meta.start_pos, [operand])._replace(is_vector=False)
        self.scope.visit(piece)
        entries = self._entries(term, meta.start_pos)
        if entries is None:
            return piece
        node = s.Operation("hypot" if len(entries) > 1 else "abs", entries)
        size = sum(1 for _ in itertools.islice(node.walk(), limits.FORMULA_NODES + 1))
        limits.enforce("FORMULA_NODES", size, "the number of operators and operands")
        piece = piece._replace(node=node, size=size)
        self.scope.visit(piece)
        return piece

    def _entries(self, term: s.Term, position: int) -> tuple[s.Term, ...] | None:
        """A vector's entries, unless their number depends on a signal's size."""
        if not isinstance(term, s.Operation):
            scalar = None if isinstance(term, s.Signal) else (term,)
            return term.operands if isinstance(term, s.Vector) else scalar
        columns = [self._entries(part, position) for part in term.operands]
        count = max(len(column or ()) for column in columns)
        if any(column and len(column) not in (1, count) for column in columns):
            raise self.source.fault("These vectors differ in size", position)
        limits.enforce("FORMULA_NODES", count * len(columns), "the number of operands")
        full = [column * (count // len(column)) for column in columns if column]
        if len(full) < len(columns):
            return None
        return tuple(_folded(term.operator, row) for row in zip(*full, strict=True))

    def number(self, meta: Any, children: list[Any]) -> Piece:
        if not math.isfinite(float(children[0])):
            raise self.source.fault("This number is too large", meta.start_pos)
        return Piece(s.Number(float(children[0])), meta.start_pos)

    def truth(self, meta: Any, children: list[Any]) -> Piece:
        return Piece(s.Truth(children[0].lower() in ("true", "⊤")), meta.start_pos)

    def name(self, meta: Any, children: list[Any]) -> Piece:
        name, *accesses = children
        limits.enforce("NESTING", name.count(".") + len(accesses), "a signal's nesting")
        root, fields = signal_names.locate(name.replace("∞", "inf"), self.scope.names)
        if name.startswith('"'):
            piece, fields = Piece(s.Signal(name[1:-1].replace('""', '"')), 0), ()
        else:
            if root not in self.scope.names:
                self.scope.signals |= {root, str(name)}
            piece = self.scope.names.get(root) or Piece(s.Signal(root), 0)
        piece = piece._replace(position=meta.start_pos, is_bare=False)
        for field in fields:
            piece = self._selected(piece, f".{field}")
        for access in accesses:
            if access.type == "FIELD":
                piece = self._selected(piece, str(access))
            else:
                piece = (self._shifted if access.type == "TIME" else self._indexed)(piece, access)
        return piece

    def _selected(self, piece: Piece, step: str) -> Piece:
        if not isinstance(piece.node, s.Signal):
            raise self.source.fault(f"Only a signal has a part {step}", piece.position)
        base, shift = signal_names.split_shift(piece.node.name)
        return piece._replace(node=s.Signal(signal_names.shifted(base + step, shift)))

    def _indexed(self, piece: Piece, access: lark.Token) -> Piece:
        start, end = int(access.start_pos or 0) + 1, int(access.end_pos or 0) - 1
        if ":" in access:
            colon = start + access.index(":") - 1
            first = self._index(start, colon) if self.source.plain[start:colon].strip() else 0
            last = self._index(colon + 1, end)
            if not 0 <= first < last:
                raise self.source.fault("A slice looks like pos[0:2]", start)
            limits.enforce("FORMULA_NODES", last - first, "the length of a slice")
            entries = tuple(self.term(self._selected(piece, f"[{i}]")) for i in range(first, last))
            piece = piece._replace(node=s.Vector(entries), size=len(entries), is_vector=True)
            self.scope.visit(piece)
            return piece
        index = self._index(start, end)
        if isinstance(piece.node, s.Vector) and index < len(piece.node.operands) >= -index:
            return piece._replace(node=piece.node.operands[index], is_vector=False)
        return self._selected(piece, f"[{index}]")

    def _index(self, start: int, end: int) -> int:
        value = self.constant(start, end)
        if not value.is_integer():
            raise self.source.fault("An index is a whole number", start)
        return int(value)

    def _shifted(self, piece: Piece, access: lark.Token) -> Piece:
        after_t = access.index("t") + 1
        if not (text := access[after_t:-1]).strip():
            return piece
        position = int(access.start_pos or 0) + after_t
        steps, fault = self.timed(self.scope.timing.shift, text, position, 0)
        piece = piece._replace(fault=piece.fault or fault)
        self.scope.visit(piece)
        if not isinstance(piece.node, s.Formula):
            return piece._replace(node=shifted(piece.node, steps), ahead=piece.ahead + steps)
        if steps > 0:
            return self.join(s.Eventually(piece.node, steps, steps), piece.position, [piece])
        if not piece.node.timeless:
            message = "Look back at a temporal formula with prev or once[n,n]"
            raise self.source.fault(message, piece.position)
        return piece._replace(node=shifted(piece.node, steps))


def shifted(node: Any, steps: int) -> Any:
    """The node with each of its signals read `steps` later."""
    return s.with_leaves(node, lambda leaf: type(leaf)(signal_names.shifted(leaf.name, steps)))


def _folded(operator: str, operands: tuple[s.Term, ...]) -> s.Term:
    if operator == "neg" and isinstance(operands[0], s.Number):
        return s.Number(-operands[0].value)
    return s.Operation(operator, operands)
