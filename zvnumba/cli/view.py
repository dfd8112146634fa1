"""`zvnumba view`: fly through a store in the browser."""

import json
import os
import shlex
import sys
import time
import webbrowser
from contextlib import suppress

import click

from zvnumba.cli import common


@click.command()
@click.argument("store")
@common.option("--port", "N", "The port on 127.0.0.1. Default: a free one.", default=0)
@common.flag("--no-browser", "Only print the address.")
@common.verbose
@common.as_json
def command(store: str, port: int, no_browser: bool, as_json: bool) -> None:
    """Fly through a store in the browser, until Ctrl-C."""
    from zvnumba.api.view import view

    with view(store, port=port) as viewer, suppress(KeyboardInterrupt):
        print(json.dumps({"url": viewer.url}) if as_json else viewer.url, flush=True)
        if no_browser or not _has_screen() or not webbrowser.open(viewer.url):
            print("Open that address in a browser.", end=" ", file=sys.stderr)
        print("Ctrl-C stops the viewer.", file=sys.stderr, flush=True)
        while True:
            time.sleep(3600)


def _has_screen() -> bool:
    """Without a screen, `webbrowser` would start a text browser in this terminal."""
    names = ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")
    return sys.platform != "linux" or any(os.environ.get(name) for name in names)


def invitation(store: str) -> str:
    """Return the line with which a command that wrote `store` ends."""
    return f"Look at it: {shlex.join(['zvnumba', 'view', store])}"
