"""Keeps work that pyadjoint cannot follow off its tape."""

from pyadjoint import annotate_tape

from ..errors import InputError


def refuse_if_recording(name: str) -> None:
    """Raise an error if pyadjoint is recording.

    The tape does not see our writes to u, so a gradient would leave them out in silence.
    """
    if annotate_tape():
        raise InputError(
            f"pyadjoint is recording, but it cannot differentiate {name}, and its gradients would "
            f"be wrong. If they need not pass through {name}, call it inside "
            "`with stop_annotating():`. If they must, step ddg_form(problem) with Firedrake's "
            "own solvers, which keep no bounds."
        )
