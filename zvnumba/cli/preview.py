"""`zvnumba preview`: draw a store as a PNG."""

import sys
from dataclasses import asdict
from typing import Any

import click

from zvnumba.cli import common

_COLORS = "color, height, class, object, direction, plain, or an attribute's name."


@click.command()
@click.argument("store")
@common.output("FILE.png", "The picture to write.")
@common.option("--level", "N", "Default: the finest level that is quick to draw.", type=int)
@common.bbox
@common.polygon
@common.near
@common.where
@common.option("--color", "BY", _COLORS, default="auto")
@common.option("--view", "VIEW", "top, front, side or oblique.", default="auto")
@common.option("--size", "PIXELS", "The drawing's longer side. Default: 1200.", default=1200)
@common.flag("--sheet", "Draw all levels side by side.")
@common.overwrite
@common.verbose
@common.as_json
def command(store: str, output: str, as_json: bool, **options: Any) -> None:
    """Draw a store as a picture, to check it by eye."""
    from zvnumba.api.preview import preview

    result = preview(store, output, **options)
    for note in result.notes:
        print(note, file=sys.stderr)
    noun = "level" if len(result.levels) == 1 else "levels"
    levels = ", ".join(map(str, result.levels))
    text = f"Drew {noun} {levels} ({result.view} view, colour: {result.color}) in {result.path}."
    common.emit(as_json, {"ok": True, **asdict(result)}, text)
