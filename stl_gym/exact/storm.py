"""The product model and its query, for the Storm model checker."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from stl_gym import limits
from stl_gym.errors import InputError
from stl_gym.exact.product import Product
from stl_gym.sampling.problem import EnvSource, Problem
from stl_gym.support.atomic_files import atomic_writer

FORMAT_VERSION = 1


class Export(NamedTuple):
    model: Path
    properties: Path
    query: str
    states: int


def export(env: EnvSource, path: str | os.PathLike[str]) -> Export:
    """Write the model to `path` in Storm's explicit DRN format, and its query beside it (.props).

    The query's value is the optimal cost.
    """
    problem, target = Problem(env), Path(path)
    if not target.name or target.suffix == ".props":
        raise InputError(f"{str(path)!r} cannot name the model: use a name such as model.drn.")
    product = Product.of(*problem.known_model())
    pairs = len(product) * product.model.action_count
    limits.enforce("PRODUCT_STATES", pairs, "the number of state-action pairs to export")
    formulas = product.automaton.verdicts.shape[1]
    goals = [
        f'P>={1 - limit:.12g} [F "holds{i}"]'
        if i <= formulas
        else f'R{{"cost{i}"}}<={limit:.12g} [C]'
        for i, limit in enumerate(problem.cost_limits, 1)
    ]
    query = f'multi(R{{"cost"}}min=? [C], {", ".join(goals)})'
    with atomic_writer(target) as file:
        file.writelines(line.encode() for line in _lines(product))
    with atomic_writer(target.with_suffix(".props")) as file:
        file.write(f"// STL-Gym export, format version {FORMAT_VERSION}\n{query}\n".encode())
    return Export(target, target.with_suffix(".props"), query, len(product))


def _lines(product: Product) -> Iterator[str]:
    """State 0 draws the start. Then come the product's states, and one sink for each verdict."""
    transitions, costs = product.explicit()
    actions, formulas = product.model.action_count, product.automaton.verdicts.shape[1]
    # Storm refuses a label that no state has, so one more sink, never reached, has them all.
    verdicts = np.vstack([product.automaton.verdicts, np.zeros(formulas)])
    others = range(1 + formulas, costs.shape[1])
    names, costs = " ".join(["cost", *(f"cost{i}" for i in others)]), costs[:, [0, *others]]
    free = _rewards([0.0] * costs.shape[1])
    yield f"// STL-Gym export, format version {FORMAT_VERSION}\n@type: MDP\n@parameters\n\n"
    yield f"@reward_models\n{names}\n@nr_states\n{1 + len(product) + len(verdicts)}\n"
    yield f"@nr_choices\n{1 + len(costs) + len(verdicts)}\n@model\n"
    yield f"state 0 init\n\taction 0 {free}\n"
    yield from (f"\t\t{1 + i} : {chance!r}\n" for i, chance in enumerate(product.initial.tolist()))
    for state in range(len(product)):
        pairs = slice(state * actions, (state + 1) * actions)
        bounds = transitions.indptr[pairs.start : pairs.stop + 1].tolist()
        lines = [f"state {1 + state}\n"]
        for action, cost in enumerate(costs[pairs].tolist()):
            row = slice(bounds[action], bounds[action + 1])
            outcomes = zip(
                transitions.indices[row].tolist(), transitions.data[row].tolist(), strict=True
            )
            lines.append(f"\taction {action} {_rewards(cost)}\n")
            lines += [f"\t\t{1 + target} : {chance!r}\n" for target, chance in outcomes]
        yield "".join(lines)
    for state, violations in enumerate(verdicts, 1 + len(product)):
        labels = "".join(f" holds{i + 1}" for i in np.flatnonzero(violations == 0))
        yield f"state {state} done{labels}\n\taction 0 {free}\n\t\t{state} : 1\n"


def _rewards(values: list[float]) -> str:
    return f"[{', '.join(repr(round(value, 14) + 0.0) for value in values)}]"
