"""Ask a viewer's server as its page does."""

import json
import struct
from http.client import HTTPConnection
from types import SimpleNamespace
from urllib.parse import urlencode, urlsplit

import numpy as np


def request(url, target=None, *, method="GET", headers=None):
    """Return the status, the headers and the body."""
    parts = urlsplit(url)
    connection = HTTPConnection(parts.hostname, parts.port, timeout=120)
    try:
        connection.request(method, target or parts.path, headers=headers or {})
        response = connection.getresponse()
        return response.status, response.headers, response.read()
    finally:
        connection.close()


def ask(viewer, name, **query):
    query = {key: value for key, value in query.items() if value is not None}
    status, _, body = request(viewer.url, f"{urlsplit(viewer.url).path}{name}?{urlencode(query)}")
    assert status == 200, body
    (length,) = struct.unpack_from("<I", body)
    answer, offset = json.loads(body[4 : 4 + length]), 4 + length
    for key, dtype, size in answer["arrays"]:
        offset += -offset % 4
        answer[key] = np.frombuffer(body, dtype, size, offset)
        offset += answer[key].nbytes
    return SimpleNamespace(**answer)


def places(tile):
    """Return where the page draws a tile's vertices."""
    return tile.origin + tile.cells.reshape(-1, 3) * tile.step


def walk(viewer, path="", **query):
    """Yield the path of every tile below one, its entry among its siblings, and if it is a leaf."""
    for number, child in enumerate(ask(viewer, "children", path=path, **query).children):
        own = f"{path}.{number}".lstrip(".")
        below = list(walk(viewer, own, **query))
        yield own, SimpleNamespace(**child), not below
        yield from below


def finest(viewer, **query):
    """Return the tiles that are drawn from close by."""
    paths = [path for path, _, is_leaf in walk(viewer, **query) if is_leaf]
    return [ask(viewer, "tile", path=path, **query) for path in paths]
