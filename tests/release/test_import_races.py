"""No thread is handed a module that another is still importing."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from zvnumba.errors import imported, require

PACKAGE = """
import time, begun
begun.event.set()
time.sleep(0.1)
from slow.part import VALUE
"""


@pytest.mark.parametrize(
    "use", [lambda: imported("slow").VALUE, lambda: require("slow.user", "all", "It").VALUE]
)
def test_a_second_thread_waits_for_the_first_ones_import(tmp_path, monkeypatch, use):
    (tmp_path / "slow").mkdir()
    (tmp_path / "slow/__init__.py").write_text(PACKAGE)
    (tmp_path / "slow/part.py").write_text("VALUE = 1")
    (tmp_path / "slow/user.py").write_text("import sys\nVALUE = sys.modules['slow'].VALUE")
    monkeypatch.syspath_prepend(tmp_path)
    begun = threading.Event()
    monkeypatch.setitem(sys.modules, "begun", SimpleNamespace(event=begun))
    assert imported("slow") is None
    try:
        with ThreadPoolExecutor(1) as pool:
            pool.submit(__import__, "slow")
            assert begun.wait(20)
            assert use() == 1
    finally:
        for name in ("slow", "slow.part", "slow.user"):
            sys.modules.pop(name, None)
