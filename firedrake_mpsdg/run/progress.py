"""Shows how far a run has come: a bar for a person who watches, plain lines for a log."""

import math
import sys
import time
from collections.abc import Callable

from tqdm import tqdm

#: Seconds before a bar appears, so that a short run shows none.
_BAR_DELAY = 0.5
#: Seconds between its updates: often enough for the eye, and too seldom to slow the run.
_BAR_INTERVAL = 0.2
#: Seconds before the first line in a log. The gaps then double, which keeps the log short.
_FIRST_LINE = 10.0
#: The most seconds between lines, so that a long run still shows that it is alive.
_LONGEST_GAP = 600.0
_FORMAT = "{percentage:3.0f}%|{bar}| {desc}, {remaining} left"


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


class Progress:
    """Follows t from `start` to `end` on standard error. A short run shows nothing.

    `describe` gives the present state in words, and is called only when that is shown.
    """

    def __init__(self, start: float, end: float, describe: Callable[[], str], shown: bool) -> None:
        self._start = start
        self._span = end - start
        self._describe = describe
        self._watched = shown and (sys.stderr.isatty() or _in_notebook())
        self._bar: tqdm | None = None
        self._began = time.monotonic()
        self._has_printed = False
        wait = _BAR_DELAY if self._watched else _FIRST_LINE
        self._due = self._began + wait if shown and end > start else math.inf

    def update(self, t: float) -> None:
        if time.monotonic() >= self._due:
            self._show(t)

    def close(self, t: float) -> None:
        if self._bar is not None or self._has_printed:
            self._show(t)
        if self._bar is not None:
            self._bar.close()

    def _show(self, t: float) -> None:
        now = time.monotonic()
        done = min(max((t - self._start) / self._span, 0.0), 1.0)
        if self._watched:
            self._draw(done)
            self._due = now + _BAR_INTERVAL
            return
        spent = now - self._began
        left = tqdm.format_interval(spent * (1 - done) / done) if done else "?"
        print(f"{done:4.0%} {self._describe()}, {left} left", file=sys.stderr, flush=True)
        self._has_printed = True
        self._due = now + min(max(spent, _FIRST_LINE), _LONGEST_GAP)

    def _draw(self, done: float) -> None:
        if self._bar is None:
            # The text bar works in a notebook too, where a widget would need another package.
            self._bar = tqdm(
                desc=self._describe(),
                total=1.0,
                initial=done,
                bar_format=_FORMAT,
                dynamic_ncols=True,
                mininterval=0,
                miniters=0,
            )
        else:
            self._bar.set_description_str(self._describe(), refresh=False)
            self._bar.update(done - self._bar.n)
