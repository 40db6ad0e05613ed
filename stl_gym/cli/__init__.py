"""The `stl-gym` command. Each command imports what it needs, so that `--help` is quick."""

from __future__ import annotations

import sys
from collections.abc import Sequence

import typer

import stl_gym
from stl_gym.cli import board, check, learning, tasks
from stl_gym.errors import STLGymError

app = typer.Typer(
    help="Reinforcement learning under Signal Temporal Logic constraints.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command("list")(tasks.list_tasks)
for command in (
    tasks.solve,
    learning.train,
    learning.evaluate,
    tasks.render,
    tasks.export,
    board.leaderboard,
):
    app.command()(command)
# A formula may begin with a minus sign.
app.command(context_settings={"ignore_unknown_options": True})(check.check)


@app.callback(invoke_without_command=True)
def _options(version: bool = typer.Option(False, "--version", help="Show the version.")) -> None:
    if version:
        print(stl_gym.__version__)
        raise typer.Exit


def main(arguments: Sequence[str] | None = None) -> None:
    try:
        app(arguments, prog_name="stl-gym")
    except (STLGymError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(1)
