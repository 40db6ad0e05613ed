"""The commands that look at a task: list, solve, export and render."""

from __future__ import annotations

import shlex
import sys
import zipfile
from pathlib import Path
from typing import Annotated, Any

import typer

import stl_gym
from stl_gym.cli.arguments import (
    JsonOption,
    SeedOption,
    TaskArgument,
    ThresholdOption,
    mission_lines,
    numbers,
    show,
    task_env,
)
from stl_gym.errors import InputError, LimitError, NoModelError
from stl_gym.support import progress


def list_tasks(as_json: JsonOption = False) -> None:
    """List the registered tasks."""
    from stl_gym.envs.core.task import Task

    tasks = [Task.load(name) for name in stl_gym.task_ids()]
    data = [
        {
            "id": task.name,
            "grade": task.grade,
            "description": task.description,
            "constraints": task.constraints,
            "missing_extra": task.missing_extra(),
        }
        for task in tasks
    ]
    lines = {task.name: f"{task.grade:8}  {task.description}" for task in tasks}
    for task in tasks:
        if extra := task.missing_extra():
            lines[task.name] += f' Needs: pip install "stl-gym[{extra}]"'
    show(as_json, {"tasks": data}, lines)


@progress.shown()
@progress.stage("Loading the task and the solver")
def solve(
    task: TaskArgument,
    threshold: ThresholdOption = None,
    method: Annotated[str, typer.Option(metavar="lp|dp|auto", help="The exact method.")] = "auto",
    as_json: JsonOption = False,
) -> None:
    """Compute a task's optimum: exactly, or on a mesh for a robot in the plane."""
    env = task_env(task, threshold)
    best = stl_gym.solve(env, method)
    data = {
        name: getattr(best, name)
        for name in ("cost", "probabilities", "multipliers", "method", "states", "exact", "error")
    }
    count = len(env.thresholds)
    spending = zip(env.budgets.items(), best.constraint_costs[count:], strict=True)
    budgets = [
        {"signal": name, "limit": limit, "spent": spent} for (name, limit), spent in spending
    ]
    if budgets:
        data["budgets"] = budgets
    lines = {
        "Optimal cost": f"{best.cost:.6f}",
        "Probability": numbers(best.probabilities[:count], 6),
        **{f"Spent on {one['signal']}": f"{one['spent']:.6f}" for one in budgets},
        "Multiplier": numbers(best.multipliers),
        "Method": f"{best.method}, on {best.states:,} product states",
    }
    if not best.exact:
        simulated = best.simulated
        data["simulated"] = simulated._asdict()
        lines["Optimal cost"] = (
            f"{best.cost:.4f}, not exact: the estimated error is {best.error:.4f}"
        )
        lines["Multiplier"] = numbers(best.multipliers, 2)
        lines["Method"] = f"{best.method}, on a mesh with {best.states:,} product states"
        lines["In simulation"] = (
            f"cost {simulated.cost:.4f}, probability {numbers(simulated.probabilities)}, "
            f"over {simulated.episodes:,} episodes"
        )
    show(as_json, {"task": task, "thresholds": env.thresholds, **data}, mission_lines(env) | lines)


@progress.shown()
@progress.stage("Exporting")
def export(
    source: Annotated[
        str,
        typer.Argument(metavar="TASK|AGENT", help="A task for Storm, or a saved agent for ONNX."),
    ],
    out: Annotated[
        Path | None,
        typer.Option(help="Default: policy.onnx, or model.drn with Storm's query beside it."),
    ] = None,
    threshold: ThresholdOption = None,
    as_json: JsonOption = False,
) -> None:
    """Write a saved agent as an ONNX file, or a task's model for the Storm model checker."""
    if _is_agent(source, threshold):
        _export_agent(source, out or Path("policy.onnx"), as_json)
        return
    if out and out.suffix.lower() == ".onnx":
        raise InputError(
            f"{source} is no saved agent, and only an agent can be exported to ONNX. Make one "
            "with: stl-gym train TASK --out agent.zip"
        )
    written = stl_gym.export(task_env(source, threshold), out or Path("model.drn"))
    data = {**written._asdict(), "model": str(written.model), "properties": str(written.properties)}
    command = ["storm", "--explicit-drn", data["model"], "--prop", data["properties"]]
    show(
        as_json,
        data,
        {"Model": data["model"], "Query": written.query, "Check with": shlex.join(command)},
    )


def _is_agent(source: str, threshold: str | None) -> bool:
    """As in Stable-Baselines3, a saved agent's name may be given without `.zip`."""
    is_task = source in stl_gym.task_ids() or Path(source).is_file()
    bare = not is_task and zipfile.is_zipfile(f"{source}.zip")
    if not (source.endswith(".zip") or zipfile.is_zipfile(source) or bare):
        return False
    if threshold is not None:
        raise InputError("--threshold goes with a task: a saved agent has its own.")
    return True


def _export_agent(source: str, out: Path, as_json: bool) -> None:
    from stl_gym.agents import LagrangianAgent
    from stl_gym.agents.onnx_export import read_metadata

    if out.exists() and zipfile.is_zipfile(out):
        raise InputError(f"{out} is a saved agent, which the export would overwrite.")
    facts = read_metadata(LagrangianAgent.load(source).export(out))
    lines = {"Policy": str(out), "Signals": ", ".join(facts["signals"]) or "none"}
    show(
        as_json, {"policy": str(out), **facts}, lines | {"State": f"{facts['state_size']} numbers"}
    )


def _policy_to_show(env: Any) -> Any:
    from stl_gym.policies import UniformPolicy

    if getattr(env, "task", None) is None:
        raise InputError("Only a registered task or a task file can be drawn.")
    try:
        return stl_gym.solve(env).policy
    except (NoModelError, LimitError) as error:
        print(f"{error}\nDrawing random actions, since no optimum is known.", file=sys.stderr)
        return UniformPolicy(env.layout, env.action_space)


@progress.shown()
@progress.stage("Drawing")
def render(
    source: Annotated[
        str,
        typer.Argument(
            metavar="TASK|AGENT", help="A task, for its optimal policy, or a saved agent."
        ),
    ],
    out: Annotated[Path, typer.Option(help="The GIF to write.")] = Path("policy.gif"),
    map_path: Annotated[
        Path | None, typer.Option("--map", help="The map to write. Default: OUT with -map.png.")
    ] = None,
    threshold: ThresholdOption = None,
    episodes: Annotated[int, typer.Option(min=1, max=50, help="Episodes in the GIF.")] = 3,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Write a GIF of a policy, and a map of where it goes."""
    from stl_gym.agents import LagrangianAgent
    from stl_gym.envs.factory import make_env
    from stl_gym.evaluation import pictures

    pictures.require_picture_path(out, [".gif"])
    map_path = map_path or out.with_name(f"{out.stem}-map.png")
    pictures.require_picture_path(map_path)
    if _is_agent(source, threshold):
        agent = LagrangianAgent.load(source)
        if agent.env is None:
            raise InputError(f"{source} does not describe its environment, so it cannot be drawn.")
        policy, task = agent.policy, agent.env.task
    else:
        task_itself = task_env(source, threshold)
        policy, task = _policy_to_show(task_itself), task_itself.task
    env = make_env(task, observation=policy.layout.mode, render_mode="rgb_array")
    pictures.animate(env, policy, out, episodes, seed)
    pictures.visit_map(env, policy, map_path, seed)
    show(
        as_json,
        {"animation": str(out), "map": str(map_path)},
        {"Animation": str(out), "Map": str(map_path)},
    )
