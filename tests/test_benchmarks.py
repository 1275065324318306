"""The benchmarks run, and their peers solve the right problem. Nothing here is timed."""

import subprocess
import sys

import pytest
from support import ROOT


def test_the_tables_are_printed(capsys):
    from benchmarks import defaults, elements, roofline, species, steps

    steps.main(quick=True)
    roofline.main(quick=True)
    elements.main(quick=True)
    defaults.main(quick=True)
    species.main(quick=True)
    lines = capsys.readouterr().out.splitlines()
    assert sum(line.startswith(("| linear", "| triangle", "| anis", "| 1D")) for line in lines) == 5


@pytest.mark.parametrize(
    ("module", "peer", "steps"),
    [
        *(("peers", peer, 4) for peer in ("fipy_volumes", "irksome_bounded", "limited_dg1")),
        # Its steps are linear, so the front must move by less than a node in each.
        ("ngsolve_peer", "ngsolve_continuous", 32),
    ],
)
def test_each_peer_converges_to_the_porous_front(module, peer, steps):
    """In a process of its own, since Irksome must be imported before any form is compiled."""
    script = (
        f"from benchmarks.{module} import {peer} as peer; from benchmarks.problems import POROUS; "
        f"print(*(peer(POROUS, cells, {steps}).error for cells in (10, 24)))"
    )
    output = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True)
    coarse, fine = map(float, output.splitlines()[-1].split())
    assert fine < min(coarse / 2, 0.06)


def test_a_choice_by_hand_is_given_up_when_its_time_is_over():
    from benchmarks.defaults import _ends_within
    from benchmarks.ordinary import ORDINARY

    run = (ORDINARY[0], ORDINARY[0].mesh(8), {"scheme": "ssprk33"})
    assert _ends_within(float("inf"), *run)
    assert not _ends_within(-1.0, *run)
