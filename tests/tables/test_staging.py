"""Rows in scratch, and the lists of words that go with them."""

import pickle

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from zvnumba.inputs.tables.staged import restage, stage
from zvnumba.inputs.tables.values import Text
from zvnumba.inputs.tables.vocabulary import Vocabulary
from zvnumba.store.backends.locate import open_backend

WORDS = st.lists(st.text("ab\0é\ud800", max_size=3) | st.text("ab", min_size=7, max_size=18))


@given(st.lists(WORDS, max_size=4), WORDS)
def test_a_vocabulary_agrees_with_a_dictionary(lists, others):
    known = list(dict.fromkeys(word for words in lists for word in words))
    union = pickle.loads(pickle.dumps(Vocabulary.union(lists)))
    assert (list(union), union.ordered) == (known, tuple(sorted(known)))
    sought = [*others, *known[::-1]]
    assert union.find(sought).tolist() == [known.index(w) if w in known else -1 for w in sought]


def test_staged_rows_are_taken_up_again_only_if_sound(tmp_path, monkeypatch):
    monkeypatch.setattr("zvnumba.inputs.tables.staged.BLOCK_BYTES", 1)
    monkeypatch.setattr("zvnumba.inputs.tables.staged._CHECKED_BYTES", 6000)
    scratch, rows = open_backend(tmp_path), np.arange(1000)
    block = {"n": np.ma.masked_equal(rows, 7), "t": Text(rows % 3 - 1, ["oak", "élm", "unused"])}
    stage(scratch, "rows", block, {"lines": 3})
    again = restage(scratch, "rows")
    (found,) = again.read(6, 9, ["n", "t"])
    assert (found["n"].tolist(), found["t"].strings().tolist()) == (
        [6, None, 8],
        ["", "oak", "élm"],
    )
    assert (again.facts, list(again.profile("t").words)) == ({"lines": 3}, ["oak", "élm"])

    sound = (tmp_path / "rows").read_bytes()
    for at in [*range(0, len(sound), 97), len(sound) - 1]:
        flipped = sound[:at] + bytes([sound[at] ^ 1]) + sound[at + 1 :]
        for damaged in (flipped, sound[:at], sound[at + 1 :]):
            (tmp_path / "rows").write_bytes(damaged)
            assert restage(scratch, "rows") is None
    assert restage(scratch, "other") is None
