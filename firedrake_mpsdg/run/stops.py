"""Requests to stop a run, held back until every rank is at a whole step."""

import signal
import threading
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from .._types import Comm

#: A request is a signal's number, or this, which is below them all. The largest request wins.
_BY_CALLBACK = 1
#: By the shell's convention, a process that a signal ends exits with this plus its number.
_SIGNAL_EXIT = 128


class Stops:
    """Holds back Ctrl-C, and with `on_terminate` SIGTERM, until the `with` block ends.

    A second Ctrl-C acts at once. A handler that the user has installed is left alone.
    """

    def __init__(self, comm: Comm, on_terminate: bool) -> None:
        self._comm = comm
        self._shared = np.zeros(1, dtype=np.int32) if comm.size > 1 else None
        self._usual: dict[int, Callable[..., object] | int] = {
            signal.SIGINT: signal.default_int_handler
        }
        if on_terminate:
            self._usual[signal.SIGTERM] = signal.SIG_DFL
        self._held: list[int] = []
        # The request that this rank has had, and the largest of all ranks at the last `due`.
        self._here = 0
        self._agreed = 0

    def __enter__(self) -> "Stops":
        if threading.current_thread() is threading.main_thread():
            self._held = [n for n, usual in self._usual.items() if signal.getsignal(n) == usual]
        for number in self._held:
            signal.signal(number, self._note)
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        for number in self._held:
            signal.signal(number, self._usual[number])
        reason = max(self._here, self._agreed)
        if kind is None and reason == signal.SIGINT:
            raise KeyboardInterrupt
        if kind is None and reason == signal.SIGTERM:
            raise SystemExit(_SIGNAL_EXIT + reason)

    def _note(self, number: int, _: object) -> None:
        if number == self._here == signal.SIGINT:
            raise KeyboardInterrupt
        self._here = max(self._here, number)

    def request(self) -> None:
        """End the run quietly."""
        self._here = max(self._here, _BY_CALLBACK)

    def due(self) -> bool:
        """Collective. Whether any rank has been asked to stop."""
        if self._shared is None:
            return self._here > 0
        self._shared[0] = self._here
        self._comm.Allreduce(MPI.IN_PLACE, self._shared, MPI.MAX)
        self._agreed = int(self._shared[0])
        return self._agreed > 0
