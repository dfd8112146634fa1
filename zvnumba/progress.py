"""Show progress on stderr: bars on a terminal, sparse plain lines in a batch log."""

import sys
import time
from typing import Any

from zvnumba.tasks import Progress

_LINE_SECONDS = 30.0


def open_progress(shown: bool) -> Progress:
    """Return the display that suits stderr, or a silent one."""
    if not shown:
        return Progress()
    return _Bars() if sys.stderr.isatty() else _Lines()


class _Lines(Progress):
    """Prints a line every half minute, and one at the end of a phase that took a while."""

    def start(self, label: str, total: int) -> None:
        self._label, self._total, self._done = label, max(total, 1), 0
        self._began = self._shown = time.monotonic()

    def advance(self, amount: int) -> None:
        self._done += amount
        if time.monotonic() - self._shown >= _LINE_SECONDS:
            self._shown = time.monotonic()
            self.note(f"{self._label}: {self._status()}")

    def finish(self) -> None:
        if self._done >= self._total and time.monotonic() - self._began >= 1:
            self.note(f"{self._label}: {self._status()}")

    def note(self, message: str) -> None:
        print(message, file=sys.stderr, flush=True)

    def _status(self) -> str:
        spent = max(time.monotonic() - self._began, 1e-6)
        rate = max(self._done, 1) / spent
        speed = f"{rate / 1e6:.1f} M/s" if rate >= 1e5 else f"{rate:.1f}/s"
        if self._done >= self._total:
            return f"done in {spent:.1f} s, {speed}"
        left = (self._total - self._done) / rate
        return f"{self._done / self._total:.0%}, {speed}, {left:.0f} s left"


class _Bars(_Lines):
    def start(self, label: str, total: int) -> None:
        from rich import progress
        from rich.console import Console

        super().start(label, total)
        self._bar: Any = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TextColumn("{task.fields[status]}"),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
            refresh_per_second=4,
        )
        self._task = self._bar.add_task(label, total=self._total, status="")
        self._bar.start()

    def advance(self, amount: int) -> None:
        self._done += amount
        self._bar.update(self._task, completed=self._done, status=self._status())

    def finish(self) -> None:
        self._bar.stop()
        super().finish()
