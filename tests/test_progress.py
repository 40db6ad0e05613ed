"""Long work says what it is doing, on stderr alone."""

import json
import threading

import numba

from stl_gym.exact import solver
from stl_gym.support import progress


def hold_until_shown(monkeypatch):
    """A function that returns once the present stage has been written."""
    written = threading.Semaphore(0)

    def write(*texts, **options):
        print(*texts, **options)
        written.release()

    monkeypatch.setattr(progress, "print", write, raising=False)
    return lambda: written.acquire(timeout=20)


def test_a_slow_solve_speaks_on_stderr_and_keeps_its_json_clean(cli, monkeypatch):
    wait, usual = hold_until_shown(monkeypatch), solver._solve
    monkeypatch.setattr(solver, "_solve", lambda *given: wait() and usual(*given))
    code, out, err = cli("solve", "STLGrid-Reach-v0", "--json")
    assert (code, round(json.loads(out)["cost"], 6)) == (0, 7.493828)
    assert err.splitlines()[0] in ("Solving ...", "Loading the task and the solver ...")


def test_compiling_is_a_stage_and_quick_work_is_silent(capsys, monkeypatch):
    wait = hold_until_shown(monkeypatch)
    with progress.shown():
        with progress.stage("Nothing"):
            pass
        with numba.core.event.trigger_event("numba:compile"):
            wait()
    assert capsys.readouterr() == ("", "Compiling inner loops, for this first run only ...\n")
