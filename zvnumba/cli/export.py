"""`zvnumba export`: write a level of a store as a file."""

import sys
from dataclasses import asdict
from typing import Any

import click

from zvnumba.cli import common

_OBJECTS = "Only these objects: by id, by name, or as ATTRIBUTE=A,B."
_TYPES = "Ends in .las, .laz, .ply, .parquet, .csv, .trk, .tck, .trx, .swc or .obj."


def _ids(text: str) -> list[int] | list[str] | dict[str, list[str]]:
    """Parse `1,2`, names such as `a,b`, or `ATTRIBUTE=a,b`."""
    name, sign, values = text.partition("=")
    if sign:
        return {name: values.split(",")}
    try:
        return [int(part) for part in text.split(",")]
    except ValueError:
        return text.split(",")


@click.command()
@click.argument("store")
@common.output("FILE", _TYPES)
@common.option("--level", "N", "Default: 0, the full resolution.", type=int, default=0)
@common.bbox
@common.polygon
@common.near
@common.where
@common.attributes
@click.option("--objects", "object_ids", metavar="ID,ID", type=_ids, help=_OBJECTS)
@common.option("--groups", "A,B", "Only these groups, by name or number.", type=common.names)
@common.flag("--whole", "All of each object that has a selected vertex.")
@common.flag("--plain-text", "In CSV, put no apostrophe before text that a spreadsheet would run.")
@common.overwrite
@common.verbose
@common.as_json
def command(store: str, output: str, as_json: bool, **options: Any) -> None:
    """Write a level of a store, or a part of it, as a file."""
    from zvnumba.api.export import export

    result = export(store, output, **options)
    for note in result.notes:
        print(note, file=sys.stderr)
    text = f"Wrote {result.vertex_count:,} vertices of level {options['level']} to {result.path}."
    common.emit(as_json, {"ok": True, **asdict(result)}, text)
