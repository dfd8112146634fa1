import shutil

import pytest

from tests.support.validation import reference_samples, write_draft


@pytest.fixture
def sample(request, tmp_path, tmp_path_factory):
    """Return a copy of a sound store: `draft`, or `<generation>/<name>`."""

    def make(name):
        target = tmp_path / name.replace("/", "-")
        generation, _, stem = name.partition("/")
        if generation == "draft":
            return write_draft(target)
        python = [request.getfixturevalue("old_reference")] if generation == "0.7" else []
        source = reference_samples(tmp_path_factory.getbasetemp(), *python) / stem
        if generation == "0.10":
            from zvnumba.api.migrate import migrate

            migrate(source, target, format_version="0.10")
            return target
        return shutil.copytree(source, target)

    return make
