"""`zvnumba demo`: make a small scan, build it, describe the store and draw it."""

import shlex
from pathlib import Path

import click

from zvnumba.cli import common, view


@click.command()
@click.argument("folder", type=Path, default="demo")
@common.verbose
@common.as_json
def command(folder: Path, as_json: bool) -> None:
    """Make a small scan in FOLDER, build it, describe the store and draw it."""
    from zvnumba.api.build import build
    from zvnumba.api.handle import open_store
    from zvnumba.api.preview import preview
    from zvnumba.demo import write_scan
    from zvnumba.progress import open_progress
    from zvnumba.query.summary import as_text

    scan, store, picture = (folder / f"village.{kind}" for kind in ("laz", "zarrvectors", "png"))
    say = open_progress(shown=True).note
    say(f"Making a scan of a village: {scan}")
    count = write_scan(scan)
    same = shlex.join(["zvnumba", "build", str(scan), "-o", str(store)])
    say(f"Building its {count:,} points: {same}")
    build(scan, store, overwrite=True, progress=True)
    summary = open_store(store).info()
    preview(store, picture, view="oblique", overwrite=True)
    paths = {"scan": str(scan), "store": str(store), "preview": str(picture)}
    text = f"{as_text(summary)}\n\nPreview: {picture}\n{view.invitation(str(store))}"
    common.emit(as_json, {"ok": True, **summary, **paths}, text)
