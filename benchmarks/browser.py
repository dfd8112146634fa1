"""Drive the viewer's page in a headless Chromium, which draws in software. Tests use it too."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from playwright.sync_api import Browser, Page

MISSING = "no Chromium on PATH: install it (apt install chromium), or set ZVNUMBA_CHROMIUM"
_FLAGS = (
    "--use-angle=swiftshader",
    "--enable-unsafe-swiftshader",
    # The browser's own services must not call anywhere either.
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
)
_PATIENCE_MS = 120_000


def find_chromium() -> str | None:
    if named := os.environ.get("ZVNUMBA_CHROMIUM"):
        return shutil.which(named)
    return shutil.which("chromium") or shutil.which("chromium-browser")


@contextmanager
def chromium() -> Iterator["Browser"]:
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=find_chromium(), args=_FLAGS)
        try:
            yield browser
        finally:
            browser.close()


def wait_until_drawn(page: "Page") -> dict[str, str]:
    """Wait until nothing more is loading. Return the status: `state`, `drawn` and `levels`."""
    settled = page.locator("#status:not([data-state=loading])")
    settled.wait_for(state="attached", timeout=_PATIENCE_MS)
    return dict(page.locator("#status").evaluate("status => ({...status.dataset})"))
