"""`zvnumba preview`: draw a store as a PNG."""

import sys
from dataclasses import asdict
from typing import Annotated

import typer

from zvnumba.cli import common


def command(
    store: Annotated[str, typer.Argument(metavar="STORE", help="A store's path or URL.")],
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FILE.png", help="The picture to write.")
    ],
    level: Annotated[
        int | None, typer.Option(help="Default: the finest level that is quick to draw.")
    ] = None,
    bbox: common.Box = None,
    color: Annotated[
        str,
        typer.Option(
            metavar="BY",
            help="color, height, class, object, direction, plain, or an attribute's name.",
        ),
    ] = "auto",
    view: Annotated[str, typer.Option(help="top, front, side or oblique.")] = "auto",
    size: Annotated[int, typer.Option(help="The drawing's longer side, in pixels.")] = 1200,
    sheet: Annotated[bool, typer.Option("--sheet", help="Draw all levels side by side.")] = False,
    overwrite: common.Overwrite = False,
    as_json: common.Json = False,
) -> None:
    """Draw a store as a picture, to check it by eye."""
    from zvnumba.api.preview import preview

    result = preview(
        store,
        output,
        level=level,
        bbox=common.box(bbox),
        color=color,
        view=view,
        size=size,
        sheet=sheet,
        overwrite=overwrite,
    )
    for note in result.notes:
        print(note, file=sys.stderr)
    levels = "level" + "s" * (len(result.levels) > 1) + " " + ", ".join(map(str, result.levels))
    text = f"Drew {levels} ({result.view} view, colour: {result.color}) in {result.path}."
    common.emit(as_json, {"ok": True, **asdict(result)}, text)
