import shutil

import pytest

from tests.support.validation import sample_path


@pytest.fixture
def sample(request, tmp_path):
    """Return a copy of a sound store: `draft`, or `<generation>/<name>`."""
    return lambda name: shutil.copytree(sample_path(request, name), tmp_path / "store.zarrvectors")
