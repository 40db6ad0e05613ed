"""Seeded formulas and traces, and the textbook semantics to judge them by."""

from stl_gym.logic import syntax as s

NAMES = ("p", "q", "r")


def formula(rng, depth, longest=3):
    """Predicates compare with k + 0.5 and traces are whole numbers, so there are no ties."""
    if depth == 0 or rng.random() < 0.1:
        return s.Comparison(
            rng.choice("<>"), s.Signal(rng.choice(NAMES)), s.Number(rng.choice([0.5, 0.5, 1.5]))
        )
    kind = rng.choice([s.Not, s.And, s.Or, s.Implies, s.Eventually, s.Always, s.Until])
    start = rng.choice([0, 0, 1, 2])
    window = start, start + rng.randint(0, longest)
    first, second = (formula(rng, depth - rng.choice([1, 1, depth]), longest) for _ in range(2))
    if kind is s.Not:
        return s.Not(first)
    if kind in (s.And, s.Or):
        return kind((first, second))
    if kind is s.Implies:
        return kind(first, second)
    return kind(first, second, *window) if kind is s.Until else kind(first, *window)


def trace(rng, length):
    """Signals with runs and with a bias, so that long windows go both ways."""
    result = {}
    for name in NAMES:
        weights, stickiness, values = [rng.random() ** 2 for _ in range(3)], rng.random(), []
        for _ in range(length):
            stays = values and rng.random() < stickiness
            values.append(values[-1] if stays else rng.choices([0, 1, 2], weights)[0])
        result[name] = values
    return result


def textbook(f, signals, t=0):
    match f:
        case s.Comparison(operator, s.Signal(name), s.Number(value)):
            return signals[name][t] < value if operator == "<" else signals[name][t] > value
        case s.Not(operand):
            return not textbook(operand, signals, t)
        case s.And(operands):
            return all(textbook(operand, signals, t) for operand in operands)
        case s.Or(operands):
            return any(textbook(operand, signals, t) for operand in operands)
        case s.Implies(left, right):
            return not textbook(left, signals, t) or textbook(right, signals, t)
        case s.Eventually(operand, a, b):
            return any(textbook(operand, signals, u) for u in range(t + a, t + b + 1))
        case s.Always(operand, a, b):
            return all(textbook(operand, signals, u) for u in range(t + a, t + b + 1))
        case s.Until(left, right, a, b):
            return any(
                textbook(right, signals, u) and all(textbook(left, signals, v) for v in range(t, u))
                for u in range(t + a, t + b + 1)
            )
    raise TypeError(f)


def states(monitor, signals, length):
    """The monitor's state after each sample."""
    state = monitor.start
    for t in range(length):
        state = monitor.step(state, {name: values[t] for name, values in signals.items()})
        yield state
