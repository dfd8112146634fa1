"""`zvnumba export`: write a level of a store as a file."""

import sys
from dataclasses import asdict
from typing import Annotated

import typer

from zvnumba.cli import common
from zvnumba.errors import OptionError


def command(
    store: Annotated[str, typer.Argument(metavar="STORE", help="A store's path or URL.")],
    output: Annotated[
        str,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="Ends in .las, .laz, .ply, .parquet, .csv, .trk, .tck, .trx, .swc or .obj.",
        ),
    ],
    level: Annotated[int, typer.Option(help="0 is the full resolution.")] = 0,
    bbox: common.Box = None,
    attributes: common.Attributes = None,
    objects: Annotated[
        str | None, typer.Option(metavar="ID,ID", help="Only these objects.")
    ] = None,
    groups: Annotated[
        str | None, typer.Option(metavar="A,B", help="Only these groups, by name or number.")
    ] = None,
    whole: Annotated[
        bool, typer.Option("--whole", help="All of each object that has a vertex in the box.")
    ] = False,
    overwrite: common.Overwrite = False,
    as_json: common.Json = False,
) -> None:
    """Write a level of a store, or a part of it, as a file."""
    from zvnumba.api.export import export

    result = export(
        store,
        output,
        level=level,
        bbox=common.box(bbox),
        attributes=common.names(attributes),
        object_ids=_ids(objects),
        groups=common.names(groups),
        whole=whole,
        overwrite=overwrite,
    )
    for note in result.notes:
        print(note, file=sys.stderr)
    text = f"Wrote {result.vertex_count:,} vertices of level {level} to {result.path}."
    common.emit(as_json, {"ok": True, **asdict(result)}, text)


def _ids(text: str | None) -> list[int] | None:
    try:
        return None if text is None else [int(part) for part in text.split(",")]
    except ValueError:
        raise OptionError(f"--objects takes integers separated by commas, not {text!r}.") from None
