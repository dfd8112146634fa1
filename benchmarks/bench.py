"""What a suite works with: it races contenders in turn and holds figures against targets."""

import argparse
import os
import shutil
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.measure import Command, Failed, Run, files_in, measure, size_of, zvnumba

GIB = 1 << 30


class Skipped(Exception):
    """The suite cannot run here."""


@dataclass
class Contender:
    """A command, and once it has raced, its runs. `setup` is called, untimed, before each."""

    name: str
    command: Command
    points: int = 0
    inputs: Sequence[Path] = ()
    slow: bool = False
    setup: Callable[[], object] | None = None
    environment: Mapping[str, str] | None = None
    runs: list[Run] = field(default_factory=list)

    def median(self, figure: str) -> float:
        """Return the median of a field of `Run`, or of a figure that the program reported."""
        return median(
            getattr(run, figure) if hasattr(run, figure) else run.report[figure]
            for run in self.runs
        )

    @property
    def seconds(self) -> float:
        return self.median("seconds")

    @property
    def peak(self) -> int:
        return max(run.peak_bytes for run in self.runs)


class Bench:
    def __init__(self, folder: Path, options: argparse.Namespace) -> None:
        self.folder, self.options = folder, options
        self.output, self.scratch = folder / "output.zarrvectors", folder / "scratch"
        self._contenders: list[Contender] = []
        self._figures: list[dict[str, Any]] = []

    def build(self, name: str, source: Any, *options: Any, slow: bool = False) -> Contender:
        """Return the contender that runs `zvnumba build` on a `data.Input`."""
        command = zvnumba("build", *source.paths, "-o", self.output, *options)
        return Contender(name, command, source.points, source.paths, slow)

    def keep(self, name: str, source: Any, *options: Any) -> Path:
        """Build, untimed, a store that lasts until the suite ends."""
        store = self.folder / f"{name}.zarrvectors"
        measure(zvnumba("build", *source.paths, "-o", store, *options))
        return store

    def peer(self, option: str, default: str) -> str | None:
        """Return the path of another program, or say that it is missing."""
        path = shutil.which(getattr(self.options, option) or default)
        if path is None:
            print(f"{default} is missing (--{option} PATH): going on without it")
        return path and os.path.abspath(path)

    def has(self, module: str) -> bool:
        found = find_spec(module) is not None
        if not found:
            print(f"{module} is not installed: going on without it")
        return found

    def race(self, *entries: Contender | None) -> None:
        """Run the contenders in turn, round after round. The last output stays in `output`."""
        contenders = [entry for entry in entries if entry is not None]
        self._contenders += contenders
        repeats, slow_repeats = self.options.repeats, self.options.slow_repeats
        for turn in range(max(repeats, slow_repeats)):
            for contender in contenders:
                if turn < (slow_repeats if contender.slow else repeats):
                    contender.runs.append(self._run_warm(contender))
        _print_table(contenders)

    def figure(
        self,
        label: str,
        value: float,
        unit: str = "x",
        *,
        least: float | None = None,
        most: float | None = None,
    ) -> None:
        """Print a figure beside its target, if it has one."""
        entry: dict[str, Any] = {"label": label, "value": value, "unit": unit}
        line = f"{label:<66}{value:>10,.2f} {unit:<9}"
        if least is not None or most is not None:
            met = (least is None or value >= least) and (most is None or value <= most)
            entry |= {"least": least, "most": most, "met": met}
            if least is None:
                target = f"<= {most:g}"
            else:
                target = f">= {least:g}" if most is None else f"{least:g} to {most:g}"
            line += f" target {target:<8} {'met' if met else 'MISSED'}"
        self._figures.append(entry)
        print(line.rstrip(), flush=True)

    def faster(
        self, ours: Contender, other: Contender | None, least: float | None, figure: str = "seconds"
    ) -> None:
        if other is not None:
            part = "" if figure == "seconds" else f", {figure.replace('_', ' ')}"
            ratio = other.median(figure) / ours.median(figure)
            self.figure(f"{ours.name}: speed against {other.name}{part}", ratio, least=least)

    def within(self, ours: Contender, other: Contender, most: float) -> None:
        self.figure(f"{ours.name}: time over {other.name}", ours.seconds / other.seconds, most=most)

    def confirm(self, claim: str, holds: bool) -> None:
        """Record a check of results. Times mean nothing if it fails, so the suite then does."""
        self._figures.append({"label": claim, "met": holds})
        if not holds:
            raise Failed(f"not true: {claim}")
        print(f"confirmed: {claim}", flush=True)

    def table(self, rows: Sequence[Mapping[str, Any]]) -> None:
        """Print figures that have no targets; each row starts with its label."""
        self._figures += map(dict, rows)
        print(f"{'':<34}" + "".join(f"{name:>16}" for name in list(rows[0])[1:]))
        for label, *values in (row.values() for row in rows):
            cells = ("-" if value is None else f"{value:,.2f}" for value in values)
            print(f"{label:<34}" + "".join(f"{cell:>16}" for cell in cells), flush=True)

    def as_json(self) -> dict[str, Any]:
        def record(run: Run) -> dict[str, Any]:
            measured = {k: v for k, v in vars(run).items() if not isinstance(v, str)}
            return {**measured, "report": run.report}

        contenders = [
            {"name": each.name, "points": each.points, "runs": [record(run) for run in each.runs]}
            for each in self._contenders
        ]
        return {"contenders": contenders, "figures": self._figures}

    def _run_warm(self, contender: Contender) -> Run:
        """Run once; and once more if that run had kernels to compile, unless it is a long one."""
        compiled = _compiled_kernels()
        run = self._run(contender)
        if _compiled_kernels() != compiled and not contender.slow:
            run = self._run(contender)
        print(f"  {contender.name}: {run.seconds:.2f} s", file=sys.stderr, flush=True)
        return run

    def _run(self, contender: Contender) -> Run:
        """Give every contender the same start: no output, no pending writes, inputs just read."""
        for folder in (self.output, self.scratch):
            shutil.rmtree(folder, ignore_errors=True)
        if contender.setup:
            contender.setup()
        if self.options.scale >= 1:
            os.sync()
        block = bytearray(1 << 20)
        for path in (file for source in contender.inputs for file in files_in(source)):
            with path.open("rb", buffering=0) as file:
                while file.readinto(block):
                    pass
        run = measure(contender.command, contender.environment, self.scratch, self.options.limit)
        run.output_bytes = size_of(self.output)
        return run


def _compiled_kernels() -> dict[Path, int]:
    package = Path(find_spec("zvkernels").origin).parent
    cache = Path(os.environ.get("NUMBA_CACHE_DIR") or package)
    return {path: path.stat().st_mtime_ns for path in cache.rglob("*.nbc")}


def _print_table(contenders: Sequence[Contender]) -> None:
    row = "{:<34}{:>5}{:>10}{:>17}{:>9}{:>12}{:>10}{:>13}".format
    print(row("", "runs", "median s", "range", "CPU s", "M points/s", "peak MiB", "bytes/point"))
    for each in contenders:
        times = [run.seconds for run in each.runs]
        written = each.median("output_bytes")
        print(
            row(
                each.name,
                len(times),
                f"{each.seconds:.2f}",
                f"{min(times):.2f}-{max(times):.2f}",
                f"{each.median('cpu_seconds'):.1f}",
                f"{each.points / each.seconds / 1e6:.2f}" if each.points else "",
                f"{each.peak >> 20:,}",
                f"{written / each.points:.1f}" if written and each.points else "",
            ),
            flush=True,
        )
