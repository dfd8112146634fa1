"""Plain models of the method `thin`. They share no code with the product."""

from collections import Counter

import numpy as np


def mix(words):
    words = words + np.uint64(0x9E3779B97F4A7C15)
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


def hash_words(words, seed):
    hashes = mix(np.full(len(words), seed, "u8"))
    for column in words.T:
        hashes = mix(hashes ^ column.astype("u8"))
    return hashes


def lots_of(positions, seed):
    """Return the lot of each point; copies of a position are numbered in the order given."""
    hashes = hash_words(np.ascontiguousarray(positions).view(f"u{positions.itemsize}"), seed)
    seen, copies = Counter(), []
    for word in hashes.tolist():
        copies.append(seen[word])
        seen[word] += 1
    copies = np.array(copies, "u8")
    return np.where(copies == 0, hashes, mix(hashes ^ mix(copies)))


def drawn_rows(keys, lots):
    """Return the row with the least lot for each distinct key, ascending, and the keys' counts."""
    _, groups, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    winners = np.lexsort([lots, groups])[np.cumsum(counts) - counts]
    order = np.argsort(winners)
    return winners[order], counts[order]
