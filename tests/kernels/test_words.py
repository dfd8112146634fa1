import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from zvkernels.words import gather_words, parse_corners, parse_floats, parse_integers, split_words


def laid_out(words):
    """Return words end to end, with nothing between them to stop a parser that overruns."""
    ends = np.cumsum([len(word) for word in words], dtype=np.int32)
    spans = np.column_stack([ends - [len(word) for word in words], ends]).astype(np.int32)
    return np.frombuffer("".join(words).encode(), np.uint8), spans


@settings(max_examples=300)
@given(st.text("ab1 \t\r\n#\\", max_size=40))
def test_words_and_lines_match_string_methods(text):
    expected, joined = [], False
    physical = re.split(r"\r\n|\r|\n", text)
    fresh = True
    for number, line in enumerate(physical):
        words = re.sub(r"(^|\s)#.*", "", line).split()
        joined = words[-1:] == ["\\"]
        if words := [word for word in words if word != "\\"]:
            if fresh:
                expected.append((number, []))
            expected[-1][1].extend(words)
            fresh = False
        fresh = fresh or not joined
    spans, lines = np.empty((2, len(text) // 2 + 1, 2), np.int32)
    count, kept, ends = split_words(np.frombuffer(text.encode(), np.uint8), spans, lines)
    words = [text[start:stop] for start, stop in spans[:count]]
    stops = [*lines[1:kept, 0], count]
    found = [(n, words[first:stop]) for (first, n), stop in zip(lines[:kept], stops, strict=False)]
    assert (found, ends) == (expected, len(physical) - 1)


@given(st.lists(st.text("aZ@[0", min_size=1, max_size=12), min_size=1), st.integers(1, 9))
def test_gathered_words_are_cut_padded_and_lowered(words, width):
    expected = np.array([word.lower() for word in words], f"S{width}")
    assert gather_words(*laid_out(words), width).tobytes() == expected.tobytes()


@settings(max_examples=100)
@given(st.lists(st.text("0123456789+-.eE", min_size=1, max_size=7), min_size=1, max_size=50))
def test_what_is_read_is_what_python_reads(words):
    for parse, convert in ((parse_floats, float), (parse_integers, int)):
        values, done = parse(*laid_out(words))
        assert values[done].tolist() == [convert(word) for word in np.array(words)[done]]


@pytest.mark.parametrize("form", ["{:.6f}", "{:.9g}", "{:+.8E}", "{:.17g}", "{:.25f}"])
def test_floats_are_rounded_correctly_or_left_alone(form):
    rng = np.random.default_rng(0)
    numbers = [-0.0, *(rng.normal(size=3000) * 10.0 ** rng.integers(-8, 8, 3000))]
    words = [form.format(number) for number in numbers]
    values, done = parse_floats(*laid_out(words))
    assert values[done].tobytes() == np.array(list(map(float, words)))[done].tobytes()
    assert done.all() or form in ("{:.17g}", "{:.25f}")


def test_integers_of_up_to_18_digits_are_read():
    values, done = parse_integers(*laid_out(["-" + "9" * 18, "+7", "9" * 19, "1.0", "-"]))
    assert done.tolist() == [True, True, False, False, False]
    assert values[:2].tolist() == [1 - 10**18, 7]


@settings(max_examples=300)
@given(st.text("012-/x", min_size=1, max_size=7))
def test_corners_match_a_regular_expression(word):
    index = r"-?0*[12][012]*"
    valid = re.fullmatch(rf"{index}(/(-?[012]+)?){{0,2}}", word)
    corners, wrong = parse_corners(*laid_out(["5/6/7", word]))
    assert wrong == (-1 if valid else 1)
    if valid:
        parts = [int(part or 0) for part in (word + "//").split("/")[:3]]
        assert corners.T.tolist() == [[5, 6, 7], parts]
