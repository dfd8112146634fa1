import os
from contextlib import ExitStack

import pytest

import zvnumba as zn
from benchmarks import browser as driver


@pytest.fixture(scope="module")
def browser():
    if not driver.find_chromium():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"viewer: {driver.MISSING}")
    with driver.chromium() as browser:
        yield browser


@pytest.fixture
def show(browser):
    """Open a store's page. Afterwards, no script has failed and no request has gone elsewhere."""
    errors, requests, servers = [], [], []
    with ExitStack() as stack:
        context = stack.enter_context(browser.new_context(viewport={"width": 600, "height": 400}))
        context.set_default_timeout(120_000)
        context.on("request", lambda request: requests.append(request.url))
        context.on("weberror", lambda error: errors.append(error.error))
        # A script or style that the page's policy stops makes no request, but this message.
        context.on("console", lambda m: "Content Security" in m.text and errors.append(m.text))

        def open_page(store, fragment="", script=None):
            servers.append(stack.enter_context(zn.view(store)).url)
            page = context.new_page()
            if script:
                page.add_init_script(script)
            page.goto(f"{servers[-1]}#{fragment}")
            driver.wait_until_drawn(page)
            return page

        yield open_page
    assert not errors
    assert requests
    assert [url for url in requests if not url.startswith(tuple(servers))] == []
