"""Where the format files a link, said without kernels."""

import numpy as np


def home_slots(family, chunks, slots):
    """Return for each link the slot of the chunk under which it is filed."""
    if family.delta or family.directed:
        return slots[:, -1 if family.parent_first else 0]
    ranks = np.unique(chunks, axis=0, return_inverse=True)[1].reshape(-1)
    return slots[np.arange(len(slots)), ranks[slots].argmin(axis=1)]
