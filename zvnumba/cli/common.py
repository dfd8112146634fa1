"""Options and output that every command shares."""

import json
import logging
from functools import partial
from typing import Any

import click


def option(name: str, metavar: str, text: str, **more: Any) -> Any:
    return click.option(name, metavar=metavar, help=text, **more)


def flag(name: str, text: str) -> Any:
    return click.option(name, is_flag=True, help=text)


def output(metavar: str, text: str) -> Any:
    return click.option("--output", "-o", metavar=metavar, required=True, help=text)


def names(text: str) -> list[str]:
    """Parse comma-separated names; `none` is the empty list."""
    return [] if text.strip() in ("", "none") else [part.strip() for part in text.split(",")]


def _box(text: str) -> tuple[list[float], list[float]]:
    values = [float(part) for part in text.split(",")]
    if len(values) % 2:
        raise ValueError(f"it takes a low and a high corner, not {len(values)} numbers.")
    return values[: len(values) // 2], values[len(values) // 2 :]


def _near(text: str) -> tuple[list[float], float]:
    *point, radius = (float(part) for part in text.split(","))
    return point, radius


def _polygon(text: str) -> str | list[list[float]]:
    """Parse corners; anything that is not numbers names a file."""
    try:
        values = [float(part) for part in text.replace(",", " ").split()]
    except ValueError:
        return text
    if len(values) % 2:
        raise ValueError(f"it takes an x and a y for each corner, not {len(values)} numbers.")
    return [values[at : at + 2] for at in range(0, len(values), 2)]


def _log_to_stderr(context: click.Context, _: click.Parameter, wanted: bool) -> None:
    if not wanted:
        return
    logger, handler = logging.getLogger("zvnumba"), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
    context.call_on_close(partial(logger.removeHandler, handler))
    context.call_on_close(partial(logger.setLevel, logger.level))
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)


verbose = click.option(
    "--verbose",
    "-v",
    is_flag=True,
    expose_value=False,
    callback=_log_to_stderr,
    help="Log the plan, each stage's time and retries on stderr.",
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object on stdout.")
overwrite = flag("--overwrite", "Replace an existing output.")
workers = option("--workers", "N", "Cores to use. Default: all.", type=int)
memory = option("--memory", "SIZE", "Memory to use in all, such as 4GiB. Default: half of it.")
scheduler = option("--scheduler", "ADDRESS", "Run on this dask.distributed scheduler.")
attributes = option("--attributes", "A,B", "Attributes to keep, or none. Default: all.", type=names)
bbox = option("--bbox", "LO... HI...", "Half-open box, corner by corner.", type=_box)
polygon = option("--polygon", "FILE | X Y...", "A GeoJSON file, or corners.", type=_polygon)
near = option("--near", "X Y [Z] RADIUS", "Only vertices this close to a point.", type=_near)
where = option("--where", "CONDITION", 'Such as "classification in (2, 6) and z < 50".')


def emit(as_json: bool, result: dict[str, Any], text: str) -> None:
    """Print a command's result on stdout."""
    print(json.dumps(result) if as_json else text)
