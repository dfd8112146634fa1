from itertools import count

import pytest

from tests.support import tables


@pytest.fixture
def load(tmp_path):
    """Read an input whole, each time with scratch of its own."""
    numbers = count()
    return lambda inputs, **options: tables.load(
        inputs, tmp_path / f"scratch{next(numbers)}", **options
    )


@pytest.fixture
def text(tmp_path, load):
    """Read a file that holds the given text or bytes."""

    def read(content, name="points.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load(path, **options)

    return read


@pytest.fixture
def small_pieces(monkeypatch):
    """Make a text file of some kilobytes behave like one of gigabytes."""
    monkeypatch.setattr("zvnumba.inputs.text.reader._PIECE_BYTES", 500)
    monkeypatch.setattr("zvnumba.inputs.text.reader._FIRST_PIECES", 1)
