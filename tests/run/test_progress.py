import io
import re
import sys
import types

import pytest
from run_cases import line_stepper

from firedrake_mpsdg.run import progress


def shown(monkeypatch, seconds_a_step, terminal=False, **options):
    """What a run of 100 steps writes, by a clock that the steps move."""
    _, stepper = line_stepper(dt=1e-3)
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    clock = types.SimpleNamespace(monotonic=lambda: stepper._evolution.steps * seconds_a_step)
    monkeypatch.setattr(progress, "time", clock)
    monkeypatch.setattr(sys, "stderr", stream)
    stepper.run(0.1, **options)
    return stream.getvalue()


def test_a_log_gets_a_few_plain_lines(monkeypatch):
    lines = shown(monkeypatch, 1.0).splitlines()
    assert [line.split()[0] for line in lines] == ["10%", "20%", "40%", "80%", "100%"]
    assert re.fullmatch(r" 20% t=0.02 dt=1.00e-03 u=\[\S+, \S+\], 01:(20|19) left", lines[1])


@pytest.mark.parametrize("notebook", [False, True])
def test_a_terminal_or_a_notebook_gets_a_bar(monkeypatch, notebook):
    if notebook:
        shell = types.SimpleNamespace(kernel=None)
        ipython = types.SimpleNamespace(get_ipython=lambda: shell)
        monkeypatch.setitem(sys.modules, "IPython", ipython)
    text = shown(monkeypatch, 0.1, terminal=not notebook)
    assert text.count("\n") == 1 and text.count("\r") > 20
    assert re.match(r"100%\|.+\| t=0.1 dt=1.00e-03 u=\[.+\], 00:00 left", text.split("\r")[-1])


@pytest.mark.parametrize("terminal", [False, True])
def test_short_and_quiet_runs_show_nothing(monkeypatch, terminal):
    assert shown(monkeypatch, 1e-3, terminal) == ""
    assert shown(monkeypatch, 1.0, terminal, progress=False) == ""


@pytest.mark.parallel(2)
def test_only_the_first_rank_shows_progress(monkeypatch):
    from mpi4py import MPI

    assert bool(shown(monkeypatch, 1.0)) == (MPI.COMM_WORLD.rank == 0)
