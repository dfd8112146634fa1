"""Ask a viewer's server as its page does."""

import json
import struct
from http.client import HTTPConnection
from types import SimpleNamespace
from urllib.parse import urlencode, urlsplit

import numpy as np

import zvnumba as zn
from tests.golden.stores import READERS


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


def drawn_points(tiles):
    return np.concatenate([places(tile) for tile in tiles])


def drawn_links(tiles):
    return np.concatenate([places(t)[t.links.reshape(-1, t.corners)] for t in tiles])


def as_set(links):
    """Tiles overlap by their links, whose direction does not show."""
    return {frozenset(map(tuple, corners)) for corners in np.round(links.astype("f8"), 2).tolist()}


def assert_shows_all(store, source=None):
    """Hold the finest tiles against the public readers, and try every colour and a click."""
    geometry = zn.open_store(store).geometry
    found = READERS[geometry](store)
    with zn.view(source or store) as viewer:
        described, tiles = ask(viewer, "store"), finest(viewer)
        expected = np.zeros((len(found.positions), 3))
        expected[:, : len(described.drawnAxes)] = found.positions[:, described.drawnAxes]
        assert as_set(drawn_points(tiles)[:, None]) == as_set(expected[:, None]), store
        links = getattr(found, "faces", getattr(found, "edges", None))
        if links is not None:
            assert as_set(drawn_links(tiles)) == as_set(expected[links]), store
        path = next(path for path, tile, _ in walk(viewer) if tile.level is not None)
        for color in described.colors:
            tile = ask(viewer, "tile", path=path, color=color)
            assert len(tile.shades) == 4 * len(places(tile))
        place = ask(viewer, "vertex", path=path, index=0).place
        assert np.abs(expected - place).max(axis=1).min() == 0
