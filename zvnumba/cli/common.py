"""Options and output that every command shares."""

import json
from typing import Annotated, Any

import typer

from zvnumba.errors import OptionError

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object on stdout.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an existing output.")]
Workers = Annotated[int | None, typer.Option(help="Threads to use. Default: all cores.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this dask.distributed scheduler.")
]
Attributes = Annotated[
    str | None, typer.Option(metavar="A,B", help="Attributes to keep, or 'none'. Default: all.")
]
Box = Annotated[
    str | None,
    typer.Option("--bbox", metavar="LO... HI...", help="Half-open box, corner by corner."),
]


def emit(as_json: bool, result: dict[str, Any], text: str) -> None:
    """Print a command's result on stdout."""
    print(json.dumps(result) if as_json else text)


def numbers(text: str, option: str) -> list[float]:
    """Parse comma-separated numbers."""
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise OptionError(f"{option} takes numbers separated by commas, not {text!r}.") from None


def names(text: str | None) -> list[str] | None:
    """Parse comma-separated names; `none` is the empty list."""
    if text is None:
        return None
    return [] if text.strip() in ("", "none") else [part.strip() for part in text.split(",")]


def box(text: str | None) -> tuple[list[float], list[float]] | None:
    """Parse `--bbox` into (lo, hi)."""
    if text is None:
        return None
    values = numbers(text, "--bbox")
    if len(values) % 2:
        raise OptionError(f"--bbox takes a low and a high corner, not {len(values)} numbers.")
    return values[: len(values) // 2], values[len(values) // 2 :]
