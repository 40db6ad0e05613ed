"""Copies that keep what was changed by hand, and whose signals read the copy.

`copy.deepcopy` does neither: it rebuilds an `EzPickle` environment from its constructor's
arguments, and it shares functions, with all that they have captured.
"""

from __future__ import annotations

import copy
import io
import pickle
import types
from typing import Any

import cloudpickle
from gymnasium.utils import EzPickle

from stl_gym.envs.core import generators, object_graph
from stl_gym.envs.core.likeness import is_drawing_aid
from stl_gym.errors import STLGymError

_MOST_LINKS = 200  # More, and each copy would drag a good part of the program along.


class FalseCopyError(STLGymError):
    """A copy would not behave as the original. The message is a clause that says why."""


class Copier:
    """Makes copies of one environment, which must not change meanwhile."""

    def __init__(self, env: Any) -> None:
        self._env = env
        graph = object_graph.ObjectGraph(env)
        links, beside = graph.links(graph.functions)
        self._functions = [link for link in links if isinstance(link, types.FunctionType)]
        _require_movable(graph, links)
        self._moved = graph.parts.keys() | set(map(id, links))
        shared = *beside, *graph.tables, *object_graph.GLOBAL_GENERATORS
        self._shared = {id(value): value for value in shared}
        self._rebuilding = [part for part in graph.parts.values() if _rebuilds_itself(part)]
        self._uncopyable = [uncopyable_attributes(part) for part in self._rebuilding]
        self.built_anew = set[str]().union(*self._uncopyable)
        """The attributes that a copy gets from its constructor."""
        self._shared |= {key: None for key, part in graph.parts.items() if is_drawing_aid(part)}
        self._generators = [one for one in generators.held_by(env) if id(one) in graph.parts]

    def copy(self, salt: tuple[int, ...] | None = None) -> Any:
        """With a `salt`, generators that `reset` does not seed get a stream of their own."""
        memo: dict[int, Any] = dict(self._shared)
        memo |= {id(part): object.__new__(type(part)) for part in self._rebuilding}
        memo |= {id(function): self._blank(function) for function in self._functions}
        try:
            result = copy.deepcopy(self._env, memo)
            for part, built_anew in zip(self._rebuilding, self._uncopyable, strict=True):
                _fill(memo[id(part)], part, built_anew, memo)
            for function in self._functions:
                self._rebind(memo[id(function)], function, memo)
        except Exception as error:
            raise FalseCopyError(f"it cannot be copied ({error})") from error
        if salt:
            twins = ((one, memo.get(id(one), one)) for one in self._generators)
            generators.reseed([twin for one, twin in twins if twin is not one], salt)
        return result

    def _blank(self, function: types.FunctionType) -> types.FunctionType:
        """The function with new places for the variables that must move to the copy."""
        cells = tuple(
            types.CellType() if id(_content(cell)) in self._moved else cell
            for cell in function.__closure__ or ()
        )
        names = function.__globals__
        if not self._moved.isdisjoint(map(id, object_graph.used_globals(function).values())):
            names = dict(names)
        blank = types.FunctionType(function.__code__, names, function.__name__, None, cells)
        vars(blank).update(vars(function))
        return blank

    def _rebind(self, new: Any, old: types.FunctionType, memo: dict[int, Any]) -> None:
        def moved(value: Any) -> Any:
            return copy.deepcopy(value, memo) if id(value) in self._moved else value

        for cell, former in zip(new.__closure__ or (), old.__closure__ or (), strict=True):
            if cell is not former:
                cell.cell_contents = moved(former.cell_contents)
        for name, value in object_graph.used_globals(old).items():
            new.__globals__[name] = moved(value)
        new.__defaults__ = tuple(map(moved, old.__defaults__ or ())) or None
        new.__kwdefaults__ = {key: moved(one) for key, one in (old.__kwdefaults__ or {}).items()}


def true_pickle(value: Any) -> bytes:
    """A pickle in which `EzPickle` environments keep their attributes."""

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            if _rebuilds_itself(part):
                return object.__new__, (type(part),), vars(part), None, None, _set_attributes
            return super().reducer_override(part)

    buffer = io.BytesIO()
    Pickler(buffer).dump(value)
    return buffer.getvalue()


def _set_attributes(part: Any, attributes: dict[str, Any]) -> None:
    vars(part).update(attributes)


def _rebuilds_itself(part: Any) -> bool:
    return isinstance(part, EzPickle) and type(part).__setstate__ is EzPickle.__setstate__


def uncopyable_attributes(env: Any) -> set[str]:
    """Those such as Box2D's world. A trial copy would leave half-made objects to be destroyed."""

    class Rehearser(pickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            plain = isinstance(part, type | types.FunctionType) or hasattr(
                type(part), "__deepcopy__"
            )
            return 0 if part is env or plain or is_drawing_aid(part) else None

    names = set()
    for name, value in vars(env).items():
        try:
            Rehearser(io.BytesIO()).dump(value)
        except Exception:
            names.add(name)
    return names


def _fill(blank: Any, original: Any, built_anew: set[str], memo: dict[int, Any]) -> None:
    if built_anew:
        blank.__init__(*original._ezpickle_args, **original._ezpickle_kwargs)
    kept = {name: value for name, value in vars(original).items() if name not in built_anew}
    vars(blank).update(copy.deepcopy(kept, memo))


def _require_movable(graph: object_graph.ObjectGraph, links: list[Any]) -> None:
    environments = set(map(id, graph.environments))
    for function in (*graph.functions, *links):
        if isinstance(function, types.FunctionType):
            stuck = not environments.isdisjoint(map(id, object_graph.through_namespaces(function)))
        else:
            stuck = isinstance(function, types.BuiltinFunctionType) and any(
                function is link for link in links
            )
        if stuck:
            raise FalseCopyError(f"the function {function.__name__} would read the original")
    if len(links) > _MOST_LINKS:
        raise FalseCopyError("one of its functions reaches the original through many objects")


def _content(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None
