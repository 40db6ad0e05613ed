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


def robustness(root, signals, time=0, after=INF):
    """Straight from the definitions. It is positive just if the formula holds.

    Each formula has the value `after` past the end. An unbounded operator chooses that value for
    its operands so that what is open neither breaks a G nor fulfils an F.
    """
    last_time = len(signals[NAMES[0]]) - 1

    @functools.cache
    def at(f, t, after):
        if t > last_time:
            return after
        if f[0] in "<>":
            difference = signals[f[1]][max(t - f[3], 0)] - f[2]
            return difference if f[0] == ">" else -difference
        operator, a, b, p, q = (*f, None)[:5]
        ahead = range(t + a, (last_time if b == INF else t + b) + 1)
        behind = [u for u in range(t + 1) if a <= t - u <= b]
        kept, sought = (INF, -INF) if b == INF else (after, after)
        match operator:
            case "not":
                return -at(p, t, -after)
            case "and":
                return min(at(p, t, after), at(q, t, after))
            case "or":
                return max(at(p, t, after), at(q, t, after))
            case "implies":
                return max(-at(p, t, -after), at(q, t, after))
            case "next":
                return at(p, t + 1, after)
            case "prev":
                return at(p, t - 1, after) if t else INF
            case "rise":
                return min(at(p, t, after), -at(p, t - 1, -after) if t else INF)
            case "fall":
                return min(-at(p, t, -after), at(p, t - 1, after) if t else INF)
            case "F":
                return max((at(p, u, sought) for u in ahead), default=-INF)
            case "G":
                return min((at(p, u, kept) for u in ahead), default=INF)
            case "once":
                return max((at(p, u, after) for u in behind), default=-INF)
            case "historically":
                return min((at(p, u, after) for u in behind), default=INF)
            case "U":
                ways = ([at(q, u, sought), *(at(p, v, kept) for v in range(t, u))] for u in ahead)
                return max(map(min, ways), default=-INF)
            case "since":
                ways = (
                    [at(q, u, after), *(at(p, v, after) for v in range(u + 1, t + 1))]
                    for u in behind
                )
                return max(map(min, ways), default=-INF)
            case "W":
                return max(at(("G", 0, b, p), t, after), at(("U", a, b, p, q), t, after))
            case "R":
                return -at(("U", a, b, ("not", 0, 0, p), ("not", 0, 0, q)), t, -after)
        raise ValueError(f)

    return at(root, time, after)
