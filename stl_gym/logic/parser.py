"""Formula text to syntax trees."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any, NamedTuple

import lark

from stl_gym import limits
from stl_gym.errors import FormulaError, choices
from stl_gym.logic import syntax as s
from stl_gym.logic.predicates import FUNCTIONS

_SYMBOLS = {"≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "≠": "!=", "!==": "!="}
_SYMBOLS |= {"−": "-", "×": "*", "·": "*", "**": "^"}
_LATEX = {"wedge": "∧", "land": "∧", "vee": "∨", "lor": "∨", "neg": "¬", "lnot": "¬"}
_LATEX |= {"le": "≤", "leq": "≤", "ge": "≥", "geq": "≥", "neq": "≠", "top": "⊤", "bot": "⊥"}
_LATEX |= {"to": "→", "rightarrow": "→", "Rightarrow": "→", "implies": "→", "cdot": "*"}
_LATEX |= {"Diamond": "◇", "lozenge": "◇", "Box": "□", "square": "□"}
_LATEX |= dict.fromkeys(["left", "right", "big", "Big", "bigl", "bigr", "quad"], "")
_PAST = re.compile(r"\b(once|historically|since|prev|previous|rise|fall)\b")


def parse(text: str, definitions: Mapping[str, str] | None = None) -> s.Formula:
    """Parse an STL formula.

    `definitions` names sub-formulas or terms, as `name = ...;` does in the text. Each may use
    those before it.

    >>> parse("eventually[0:7] always[0:1] goal", {"goal": "x > 4 && y > 4"}).horizon
    8
    """
    return parse_with_names(text, definitions)[0]


def parse_with_names(
    text: str, definitions: Mapping[str, str] | None = None
) -> tuple[s.Formula, dict[str, s.Node]]:
    """The formula, and what each defined name stands for."""
    names: dict[str, _Piece] = {}
    for name, body in (definitions or {}).items():
        try:
            builder = _Builder(body, names)
            builder.define(name, builder.build(), 0)
        except FormulaError as error:
            raise FormulaError(f"In the definition of {name!r}: {error}", error.position) from None
    builder = _Builder(text, names)
    formula = builder.formula(builder.build())
    limits.enforce("HORIZON", formula.horizon, "the formula's horizon")
    return formula, {name: piece.node for name, piece in names.items()}


@functools.cache
def _grammar() -> lark.Lark:
    source = files("stl_gym.logic").joinpath("grammar.lark").read_text("utf-8")
    return lark.Lark(source, parser="lalr", lexer="basic", propagate_positions=True)


def _without_latex(text: str) -> str:
    """Replace LaTeX commands by symbols, padded so that every position stays where it was."""

    def plain(match: re.Match[str]) -> str:
        if match["command"] is not None and match["command"] not in _LATEX:
            return match[0]
        return (
            (match["styled"] or _LATEX.get(match["command"] or "", "")).strip().rjust(len(match[0]))
        )

    styled = r"\\(?:text|math)[a-z]*\{(?P<styled>[\w ]*)\}"
    return re.sub(rf"{styled}|(?<!/)\\(?P<command>[A-Za-z]+)|(?<!/)\\[,;! ]|\$", plain, text)


class _Piece(NamedTuple):
    """A node with its place in the text, and its extent once all names are expanded."""

    node: s.Node
    position: int
    depth: int = 1
    size: int = 1


@lark.v_args(meta=True)
class _Builder(lark.visitors.Transformer_NonRecursive):
    """Turns the parse of one text into nodes. Methods are named after the grammar's rules."""

    def __init__(self, text: str, names: dict[str, _Piece]) -> None:
        super().__init__(visit_tokens=False)
        if not isinstance(text, str):
            raise FormulaError(f"A formula must be text, got {text!r}.")
        limits.enforce("FORMULA_CHARACTERS", len(text), "the formula's length")
        self._text, self._names = text, names

    def build(self) -> _Piece:
        text = _without_latex(self._text)
        if not text.strip():
            raise FormulaError("The formula is empty.")
        try:
            return self.transform(_grammar().parse(text))
        except lark.exceptions.VisitError as error:
            raise error.orig_exc from None
        except lark.UnexpectedInput as error:
            raise self._explain(error, text) from None

    def _explain(self, error: lark.UnexpectedInput, text: str) -> FormulaError:
        if past := _PAST.search(text):
            return self._fault(
                f"Past-time operators such as {past[0]!r} are not supported", past.start()
            )
        token = getattr(error, "token", None)
        if token is not None and token.type == "$END":
            opened = []
            for bracket in re.finditer(r"#[^\n]*|[()]", text):
                if bracket[0] == "(":
                    opened.append(bracket.start())
                elif bracket[0] == ")":
                    opened.pop()
            if opened:
                return self._fault("This parenthesis is never closed", opened[-1])
            return self._fault("The formula ends too early", len(text.rstrip()))
        position = error.pos_in_stream or 0
        found = str(token) if token is not None else text[position]
        hints = {"=": " (compare with ==)", "[": " (bounds look like [0,5])"}
        return self._fault(f"Unexpected {found!r}{hints.get(found, '')}", position)

    def _fault(self, message: str, position: int) -> FormulaError:
        line_start = self._text.rfind("\n", 0, position) + 1
        shown_from = max(line_start, position - 60)
        shown = self._text[shown_from : position + 40].split("\n")[0].replace("\t", " ")
        place = f"column {position - line_start + 1}"
        if "\n" in self._text.strip():
            line = self._text.count("\n", 0, position) + 1
            place = f"line {line}, {place}"
        caret = " " * (position - shown_from) + "^"
        return FormulaError(f"{message}, at {place}:\n  {shown}\n  {caret}", position)

    def _join(self, node: s.Node, meta: Any, parts: Sequence[_Piece]) -> _Piece:
        depth = 1 + max(part.depth for part in parts)
        size = 1 + sum(part.size for part in parts)
        limits.enforce("NESTING", depth, "the formula's nesting")
        limits.enforce("FORMULA_NODES", size, "the number of operators and operands")
        return _Piece(node, meta.start_pos, depth, size)

    def formula(self, piece: _Piece) -> s.Formula:
        if isinstance(piece.node, s.Signal):
            return s.Proposition(piece.node.name)
        if not isinstance(piece.node, s.Formula):
            message = "Expected a condition but found a number; compare it, as in x > 0"
            raise self._fault(message, piece.position)
        return piece.node

    def _term(self, piece: _Piece) -> s.Term:
        if isinstance(piece.node, s.Truth):
            return s.Number(float(piece.node.value))
        if not isinstance(piece.node, s.Term):
            raise self._fault("Expected a number but found a condition", piece.position)
        return piece.node

    def _bounds(self, operator: Any, token: Any) -> tuple[int, int]:
        word = operator.rstrip("_")
        if token is None:
            message = f"{word} needs bounds: write {word}[0,b] for the next b steps"
            raise self._fault(message, operator.start_pos)
        parts = [part.strip() for part in re.split("[,:]", token.strip("{}[] \t\n"))]
        if len(parts) != 2:
            raise self._fault(f"Bounds are two numbers, as in {word}[0,5]", token.start_pos)
        for part in parts:
            if re.fullmatch(r"[0-9.]+\s*[^\W\d]+", part):
                raise self._fault("Bounds count steps and take no unit", token.start_pos)
            if not re.fullmatch(r"[0-9]{1,18}(\.0*)?", part):
                message = f"Bounds count whole steps, finite and not negative; got {part!r}"
                raise self._fault(message, token.start_pos)
        start, end = (int(part.partition(".")[0]) for part in parts)
        if start > end:
            raise self._fault(f"The bounds are reversed: {start} > {end}", token.start_pos)
        return start, end

    def define(self, name: str, piece: _Piece, position: int) -> None:
        if not isinstance(name, str) or not name.isidentifier():
            raise FormulaError(f"{name!r} is not a valid name.")
        if name in self._names:
            raise self._fault(f"{name!r} is defined twice", position)
        if any(name in known.node.signals for known in (*self._names.values(), piece)):
            raise self._fault(f"{name!r} is used before it is defined", position)
        self._names[name] = piece

    def start(self, meta: Any, statements: list[Any]) -> _Piece:
        for statement in statements[:-1]:
            if isinstance(statement, _Piece):
                message = "Only the last statement may lack a name; join formulas with 'and'"
                raise self._fault(message, statement.position)
        last = statements[-1]
        if isinstance(last, _Piece):
            return last
        name, piece = last  # RTAMT and STLRom name the formula itself: "out = ...".
        if isinstance(piece.node, s.Term):
            raise self._fault(f"'=' defines {str(name)!r}; compare with ==", name.end_pos)
        return piece

    def definition(self, meta: Any, children: list[Any]) -> tuple[Any, _Piece]:
        name, _, piece = children
        self.define(str(name), piece, name.start_pos)
        return name, piece

    def implication(self, meta: Any, children: list[Any]) -> _Piece:
        if len(children) > 3:
            message = f"A chain of {str(children[3])!r} is ambiguous: add parentheses"
            raise self._fault(message, children[3].start_pos)
        parts = children[::2]
        left, right = map(self.formula, parts)
        if children[1].type == "IMPLIES":
            return self._join(s.Implies(left, right), meta, parts)
        if children[1].type == "XOR":
            right = s.Not(right)
        one_way = self._join(s.Implies(left, right), meta, parts)
        both_ways = s.And((s.Implies(left, right), s.Implies(right, left)))
        return self._join(both_ways, meta, [one_way, one_way])

    def disjunction(self, meta: Any, parts: list[_Piece]) -> _Piece:
        return self._join(s.Or(tuple(map(self.formula, parts))), meta, parts)

    def conjunction(self, meta: Any, parts: list[_Piece]) -> _Piece:
        return self._join(s.And(tuple(map(self.formula, parts))), meta, parts)

    def until(self, meta: Any, children: list[Any]) -> _Piece:
        if len(children) > 4:
            raise self._fault(
                "A chain of until is ambiguous: add parentheses", children[4].start_pos
            )
        left, operator, bounds, right = children
        node = s.Until(self.formula(left), self.formula(right), *self._bounds(operator, bounds))
        return self._join(node, meta, [left, right])

    def negation(self, meta: Any, parts: list[_Piece]) -> _Piece:
        return self._join(s.Not(self.formula(parts[0])), meta, parts)

    def temporal(self, meta: Any, children: list[Any]) -> _Piece:
        operator, bounds, operand = children
        if operator.type == "NEXT" and bounds is not None:
            raise self._fault("Next takes no bounds: write F[n,n] for n steps on", bounds.start_pos)
        start, end = (1, 1) if operator.type == "NEXT" else self._bounds(operator, bounds)
        kind = s.Always if operator.type == "ALWAYS" else s.Eventually
        return self._join(kind(self.formula(operand), start, end), meta, [operand])

    def comparison(self, meta: Any, children: list[Any]) -> _Piece:
        links = []
        for i in range(1, len(children), 2):
            sides = [children[i - 1], children[i + 1]]
            operator = _SYMBOLS.get(children[i], str(children[i]))
            links.append(self._join(s.Comparison(operator, *map(self._term, sides)), meta, sides))
        return links[0] if len(links) == 1 else self.conjunction(meta, links)

    def infix(self, meta: Any, children: list[Any]) -> _Piece:
        left, operator, right = children
        operands = (self._term(left), self._term(right))
        node = s.Operation(_SYMBOLS.get(operator, str(operator)), operands)
        return self._join(node, meta, [left, right])

    def sign(self, meta: Any, children: list[Any]) -> _Piece:
        sign, operand = children
        term = self._term(operand)
        if sign != "+":
            term = (
                s.Number(-term.value) if isinstance(term, s.Number) else s.Operation("neg", (term,))
            )
        return self._join(term, meta, [operand])

    def call(self, meta: Any, children: list[Any]) -> _Piece:
        name, *arguments = children
        if name not in FUNCTIONS:
            message = f"Unknown function {str(name)!r}. {choices(name, FUNCTIONS)[:-1]}"
            raise self._fault(message, name.start_pos)
        if len(arguments) != FUNCTIONS[name].nin:
            raise self._fault(f"{name} takes {FUNCTIONS[name].nin} argument(s)", name.start_pos)
        node = s.Operation(str(name), tuple(map(self._term, arguments)))
        return self._join(node, meta, arguments)

    def number(self, meta: Any, children: list[Any]) -> _Piece:
        if not math.isfinite(float(children[0])):
            raise self._fault("This number is too large", meta.start_pos)
        return _Piece(s.Number(float(children[0])), meta.start_pos)

    def truth(self, meta: Any, children: list[Any]) -> _Piece:
        return _Piece(s.Truth(children[0].lower() in ("true", "⊤")), meta.start_pos)

    def name(self, meta: Any, children: list[Any]) -> _Piece:
        name = str(children[0])
        piece = self._names.get(name) or _Piece(s.Signal(name), 0)
        return piece._replace(position=meta.start_pos)
