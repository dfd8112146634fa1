"""Fly through a store with `zvnumba view`: in a browser, and then with requests alone."""

import json
import math
import random
import struct
import subprocess
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any
from urllib.request import ProxyHandler, build_opener

import psutil

from benchmarks.browser import chromium, wait_until_drawn
from benchmarks.measure import zvnumba

_WINDOW = {"width": 960, "height": 540}
_ZOOM_STEP = 6
_DIVES_IN_BROWSER = 2
_REQUESTS_AT_ONCE = 4  # As many as the page makes.
_DIRECT = build_opener(ProxyHandler({}))
_FIRST_PICTURE = """
window.firstPicture = new Promise((resolve) => {
  const observer = new MutationObserver(() => {
    if (!Number(document.getElementById("status").dataset.drawn)) return;
    observer.disconnect();
    // Reading a pixel waits until the drawing is done.
    const gl = document.getElementById("canvas").getContext("webgl2");
    gl.readPixels(0, 0, 1, 1, gl.RGBA, gl.UNSIGNED_BYTE, new Uint8Array(4));
    resolve(performance.now() / 1000);
  });
  observer.observe(document, { subtree: true, attributeFilter: ["data-drawn"] });
});
performance.setResourceTimingBufferSize(1e6);
"""
_REQUESTS = "performance.getEntriesByType('resource').map((each) => [each.name, each.duration])"


@dataclass(frozen=True)
class Server:
    url: str
    process: psutil.Process
    start_seconds: float

    def get(self, request: str) -> dict[str, Any]:
        """Return the JSON header of an answer; that of a tile with its first `vertex`."""
        with _DIRECT.open(self.url + request) as response:
            body = response.read()
        end = 4 + struct.unpack_from("<I", body)[0]
        header = json.loads(body[4:end])
        if "origin" in header and len(body) >= end + 16:
            cell = struct.unpack_from("<3i", body, end + -end % 4)
            steps = zip(header["origin"], cell, strict=True)
            header["vertex"] = [origin + count * header["step"] for origin, count in steps]
        return header

    def peak_bytes(self) -> int:
        """Return the most resident memory so far, where the system tells; else the present."""
        status = Path(f"/proc/{self.process.pid}/status")
        if status.exists():
            return int(status.read_text().partition("VmHWM:")[2].split()[0]) << 10
        return self.process.memory_info().rss


@contextmanager
def _serving(store: Path) -> Iterator[Server]:
    began, command = time.perf_counter(), zvnumba("view", str(store), "--no-browser", "--json")
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        try:
            answer = json.loads(process.stdout.readline())
            if "url" not in answer:
                raise SystemExit(answer["error"])
            yield Server(answer["url"], psutil.Process(process.pid), time.perf_counter() - began)
        finally:
            process.kill()


def fly(store: Path, openings: int, seconds: float) -> dict[str, Any]:
    """Open the page `openings` times, each on a new server; zoom in; then roam for `seconds`."""
    with _serving(store) as server:  # This also compiles whatever kernel is not cached yet.
        described = server.get("store")
        places = [_dive(server, random.Random(seed)) for seed in range(_DIVES_IN_BROWSER)]
    starts, pictures = [], []
    with chromium() as browser:
        for opening in range(openings):
            with browser.new_context(viewport=_WINDOW) as context:
                page = context.new_page()
                page.add_init_script(_FIRST_PICTURE)
                with _serving(store) as server:
                    page.goto(server.url)
                    starts.append(server.start_seconds)
                    pictures.append(page.evaluate("window.firstPicture"))
                    if opening == openings - 1:
                        flown = _zoom_in(page, server, described["bounds"], places)
    with _serving(store) as server:
        times = _replay(server, flown.pop("requests"))
        roamed = _roam(server, seconds)
    return {
        "points": described["vertices"],
        "start": median(starts),
        "first_picture": median(pictures),
        "tiles": len(times),
        "median_tile": median(times),
        "slow_tile": sorted(times)[len(times) * 95 // 100],
        **flown,
        **roamed,
    }


def _dive(server: Server, rng: random.Random) -> dict[str, Any]:
    """Ask for tiles from the top down to one of level 0, the fuller the likelier; return that."""
    path, tile = "", {}
    while children := server.get(f"children?path={path}")["children"]:
        weights = [child["count"] + 1 for child in children]
        (number,) = rng.choices(range(len(children)), weights)
        path = f"{path}.{number}".lstrip(".")
        if children[number]["level"] is not None:
            tile = server.get(f"tile?path={path}")
    return tile


def _zoom_in(page: Any, server: Server, bounds: Any, places: list[Any]) -> dict[str, Any]:
    """Approach each place step by step, until a part of its tile of level 0 fills the window.

    A sparse tile is wide, and shows the same at level 1 until one comes closer than that.
    """
    wait_until_drawn(page)
    reached = True
    for place in places:
        low, high = place["bounds"]
        target = ",".join(map(str, place["vertex"]))
        span, last = math.dist(*bounds), math.dist(low, high) / _ZOOM_STEP or 1
        while span > last:
            span = max(span / _ZOOM_STEP, last)
            page.evaluate(
                "(view) => new Promise((done) => {"
                " addEventListener('hashchange', () => done()); location.hash = view; })",
                f"view={target},{span},30,35",
            )
            wait_until_drawn(page)
        reached &= "0" in wait_until_drawn(page)["levels"].split(",")
    asked = [(url.removeprefix(server.url), ms) for url, ms in page.evaluate(_REQUESTS)]
    return {
        "requests": [request for request, _ in asked if request.startswith(("tile?", "children?"))],
        "median_tile_in_page": median(ms for name, ms in asked if name.startswith("tile?")) / 1e3,
        "reached_level_0": reached,
        "messages": "" if page.is_hidden("#messages") else page.inner_text("#messages"),
    }


def _replay(server: Server, requests: list[str]) -> list[float]:
    """Repeat the page's requests one at a time; return the seconds of each tile's first."""
    times: dict[str, float] = {}
    for request in requests:
        began = time.perf_counter()
        server.get(request)
        if request.startswith("tile?"):
            times.setdefault(request.partition("&spacing")[0], time.perf_counter() - began)
    return list(times.values())


def _roam(server: Server, seconds: float) -> dict[str, int]:
    """Dive to random places as fast as the server answers, and watch its memory."""

    def keep_diving(rng: random.Random, until: float) -> int:
        dives = 0
        while not dives or time.perf_counter() < until:
            _dive(server, rng)
            dives += 1
        return dives

    rngs, dives, peaks = [random.Random(-1 - n) for n in range(_REQUESTS_AT_ONCE)], 0, []
    with ThreadPoolExecutor(len(rngs)) as pool:
        for _ in range(2):
            until = time.perf_counter() + seconds / 2
            dives += sum(pool.map(keep_diving, rngs, [until] * len(rngs)))
            peaks.append(server.peak_bytes())
    return {"dives": dives, "peak_halfway": peaks[0], "peak": peaks[1]}
