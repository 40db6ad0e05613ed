"""Seeded formulas that mix past, future and unbounded operators, and their textbook meaning.

They are nested tuples, so that neither their text nor their value owes anything to the library.
"""

import functools
import math

from generators import NAMES

INF = math.inf
FUTURE, PAST = ("F", "G", "U", "W", "R"), ("once", "historically", "since")
UNARY = ("not", "next", "prev", "rise", "fall", "F", "G", "once", "historically")
BINARY = ("and", "or", "implies", "U", "W", "R", "since")


def formula(rng, depth, operators=UNARY + BINARY, shifts=True, unbounded=0.35):
    """(operator, start, end, *operands). Predicates have no ties on whole numbers."""
    if depth == 0 or rng.random() < 0.1:
        earlier = rng.choice([0] * 8 + [1, 2]) if shifts else 0
        return rng.choice("<>"), rng.choice(NAMES), rng.choice([0.5, 0.5, 1.5]), earlier
    operator, start = rng.choice(operators), rng.choice([0, 0, 0, 1, 2])
    end = INF if rng.random() < unbounded else start + rng.randint(0, 3)
    depths = [depth - 1] if operator in UNARY else rng.sample([depth - 1, rng.randrange(depth)], 2)
    return operator, start, end, *(formula(rng, d, operators, shifts, unbounded) for d in depths)


def text(f, words=None):
    if f[0] in "<>":
        return f"{f[1]}[t-{f[3]}] {f[0]} {f[2]}" if f[3] else f"{f[1]} {f[0]} {f[2]}"
    operator, start, end, *operands = f
    word = (words or {}).get(operator, operator)
    if operator in FUTURE + PAST and (start, end) != (0, INF):
        word += f"[{start},{end}]"
    parts = [f"({text(operand, words)})" for operand in operands]
    return word + parts[0] if len(parts) == 1 else f" {word} ".join(parts)


def parts(f):
    yield f
    for operand in () if f[0] in "<>" else f[3:]:
        yield from parts(operand)


@functools.cache
def horizon(f):
    if f[0] in "<>":
        return 0
    own = f[2] if f[0] in FUTURE and f[2] != INF else f[0] == "next"
    return own + max(map(horizon, f[3:]))


def robustness(root, signals):
    """At time 0, straight from the definitions. It is positive just if the formula holds."""
    last_time = len(signals[NAMES[0]]) - 1

    @functools.cache
    def at(f, t):
        if f[0] in "<>":
            difference = signals[f[1]][max(t - f[3], 0)] - f[2]
            return difference if f[0] == ">" else -difference
        operator, a, b, p, q = (*f, None)[:5]
        ahead = range(t + a, (last_time - horizon(f) if b == INF else t + b) + 1)
        behind = [u for u in range(t + 1) if a <= t - u <= b]
        match operator:
            case "not":
                return -at(p, t)
            case "and":
                return min(at(p, t), at(q, t))
            case "or":
                return max(at(p, t), at(q, t))
            case "implies":
                return max(-at(p, t), at(q, t))
            case "next":
                return at(p, t + 1)
            case "prev":
                return at(p, t - 1) if t else INF
            case "rise":
                return min(at(p, t), -at(p, t - 1) if t else INF)
            case "fall":
                return min(-at(p, t), at(p, t - 1) if t else INF)
            case "F" | "once":
                return max((at(p, u) for u in (ahead if operator == "F" else behind)), default=-INF)
            case "G" | "historically":
                return min((at(p, u) for u in (ahead if operator == "G" else behind)), default=INF)
            case "U":
                ways = ([at(q, u), *(at(p, v) for v in range(t, u))] for u in ahead)
                return max(map(min, ways), default=-INF)
            case "since":
                ways = ([at(q, u), *(at(p, v) for v in range(u + 1, t + 1))] for u in behind)
                return max(map(min, ways), default=-INF)
            case "W":
                return max(at(("G", 0, b, p), t), at(("U", a, b, p, q), t))
            case "R":
                return -at(("U", a, b, ("not", 0, 0, p), ("not", 0, 0, q)), t)
        raise ValueError(f)

    return at(root, 0)
