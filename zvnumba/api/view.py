"""Show a store in the browser, from a server on this machine."""

import html
import webbrowser
from collections.abc import Mapping
from typing import Any

from zvnumba.api.handle import StoreLike, open_reader
from zvnumba.api.keywords import RUNNING, documented
from zvnumba.errors import OptionError
from zvnumba.view.server import Server

_PORTS = range(65536)


class Viewer:
    """A running viewer, which `view` returns. A notebook shows it in the cell's output.

    It serves until it is closed or the process ends, and can be used in a `with` statement.
    """

    def __init__(self, server: Server) -> None:
        self._server = server

    @property
    def url(self) -> str:
        """The address of the page. Whoever has it, on this machine, can read the store."""
        return self._server.url

    def close(self) -> None:
        """Stop serving and free the port."""
        self._server.stop()

    def __enter__(self) -> "Viewer":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"zvnumba.Viewer at {self.url}"

    def _repr_html_(self) -> str:
        url = html.escape(self.url)
        return (
            f'<iframe src="{url}" title="zvnumba viewer" allowfullscreen '
            'style="width: 100%; height: 600px; border: 0"></iframe>'
            f'<a href="{url}" target="_blank" rel="noreferrer">Open in a tab of its own</a>'
        )


@documented(
    RUNNING,
    port="The port on 127.0.0.1. Default: a free one.",
    browser="Also open the page in the default browser.",
)
def view(
    store: StoreLike,
    *,
    port: int = 0,
    browser: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> Viewer:
    """Start serving a page that shows a store, and return at once."""
    if not isinstance(port, int) or port not in _PORTS:
        raise OptionError(f"--port is a number up to {_PORTS[-1]}, not {port!r}.")
    server = Server(open_reader(store, storage_options), port)
    server.start()
    if browser:
        webbrowser.open(server.url)
    return Viewer(server)
