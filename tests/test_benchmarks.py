"""The benchmarks run, and their peers solve the right problem. Nothing here is timed."""

import subprocess
import sys

import pytest
from support import ROOT


def test_the_tables_are_printed(capsys):
    from benchmarks import elements, roofline, steps

    steps.main(quick=True)
    roofline.main(quick=True)
    elements.main(quick=True)
    lines = capsys.readouterr().out.splitlines()
    assert sum(line.startswith(("| linear", "| triangle")) for line in lines) == 3


@pytest.mark.parametrize("peer", ["fipy_volumes", "irksome_bounded", "limited_dg1"])
def test_each_peer_converges_to_the_porous_front(peer):
    """In a process of its own, since Irksome must be imported before any form is compiled."""
    script = (
        f"from benchmarks.peers import {peer} as peer; from benchmarks.problems import POROUS; "
        "print(*(peer(POROUS, cells, 4).error for cells in (10, 24)))"
    )
    output = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True)
    coarse, fine = map(float, output.splitlines()[-1].split())
    assert fine < min(coarse / 2, 0.06)
