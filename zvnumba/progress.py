"""Show progress on stderr: bars on a terminal, sparse plain lines in a batch log."""

import sys
import time
from dataclasses import dataclass, field
from typing import Any

from zvnumba.tasks import Progress

_LINE_SECONDS = 30.0


def open_progress(shown: bool) -> Progress:
    """Return the display that suits stderr, or a silent one."""
    if not shown:
        return Progress()
    return _Bars() if sys.stderr.isatty() else _Lines()


@dataclass
class _Meter:
    """How far one stage has come."""

    label: str
    total: int
    done: int = 0
    began: float = field(default_factory=time.monotonic)
    shown: float = field(default_factory=time.monotonic)

    def status(self) -> str:
        spent = max(time.monotonic() - self.began, 1e-6)
        rate = max(self.done, 1) / spent
        speed = f"{rate / 1e6:.1f} M/s" if rate >= 1e5 else f"{rate:.1f}/s"
        if self.done >= self.total:
            return f"done in {spent:.1f} s, {speed}"
        left = (self.total - self.done) / rate
        return f"{self.done / self.total:.0%}, {speed}, {left:.0f} s left"


class _Lines(Progress):
    """Prints a line every half minute, and one at the end of a stage that took a while."""

    def __init__(self) -> None:
        self._meters: dict[str, _Meter] = {}

    def start(self, stage: str, label: str, total: int) -> None:
        self._meters[stage] = _Meter(label, max(total, 1))

    def advance(self, stage: str, amount: int) -> None:
        meter = self._meters[stage]
        meter.done += amount
        if time.monotonic() - meter.shown >= _LINE_SECONDS:
            meter.shown = time.monotonic()
            self.note(f"{meter.label}: {meter.status()}")

    def finish(self, stage: str) -> None:
        meter = self._meters.pop(stage)
        if meter.done >= meter.total and time.monotonic() - meter.began >= 1:
            self.note(f"{meter.label}: {meter.status()}")

    def note(self, message: str) -> None:
        print(message, file=sys.stderr, flush=True)


class _Bars(_Lines):
    """Draws a bar for each stage that is under way."""

    def __init__(self) -> None:
        super().__init__()
        self._display: Any = None
        self._bars: dict[str, Any] = {}

    def start(self, stage: str, label: str, total: int) -> None:
        from rich import progress
        from rich.console import Console

        super().start(stage, label, total)
        if not self._bars:
            self._display = progress.Progress(
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.TextColumn("{task.fields[status]}"),
                console=Console(stderr=True),
                transient=True,
                redirect_stdout=False,
                refresh_per_second=4,
            )
            self._display.start()
        self._bars[stage] = self._display.add_task(label, total=max(total, 1), status="")

    def advance(self, stage: str, amount: int) -> None:
        meter = self._meters[stage]
        meter.done += amount
        self._display.update(self._bars[stage], completed=meter.done, status=meter.status())

    def finish(self, stage: str) -> None:
        self._display.remove_task(self._bars.pop(stage))
        if not self._bars:
            self._display.stop()
        super().finish(stage)
