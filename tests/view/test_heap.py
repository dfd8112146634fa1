"""Memory that has been freed between lasting arrays goes back to the system."""

import platform
import subprocess
import sys

import pytest

SCRIPT = """
import numpy as np, psutil
from zvnumba.view.heap import HeapTrimmer

trim, resident = HeapTrimmer(), lambda: psutil.Process().memory_info().rss >> 20
arrays = [np.ones(1 << 16, np.uint8) for _ in range(3000)]
lasting = arrays[49::50]
del arrays
before = resident()
trim()
print(before - resident())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other libraries do so themselves")
def test_holes_in_the_heap_are_given_back():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, check=True)
    assert int(done.stdout) > 150
