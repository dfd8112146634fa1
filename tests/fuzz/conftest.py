from collections import Counter

import pytest


@pytest.fixture
def tally():
    """Counts outcomes. `pytest -rP` shows them."""
    outcomes = Counter()
    yield outcomes
    print(dict(outcomes))
