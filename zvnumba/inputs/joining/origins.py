"""Which file each tract, skeleton or mesh came from: a group per file, named after it."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile

import numpy as np

from zvnumba.inputs.arrays.objects import GROUP_NAME
from zvnumba.inputs.finding import split_name
from zvnumba.inputs.joining.unify import join_tables
from zvnumba.model import Objects


def file_labels(names: Sequence[str]) -> list[str]:
    """Return each file's name without its suffix; with folders, then suffix, if they repeat."""
    files = [split_name(name) for name in names]
    labels = [file.stem for file in files]
    if len(set(labels)) < len(labels):
        paths = [file.folder.split("/")[:-1] for file in files]
        shared = len(list(takewhile(lambda steps: len(set(steps)) == 1, zip(*paths, strict=False))))
        labels = ["/".join([*p[shared:], stem]) for p, stem in zip(paths, labels, strict=True)]
    if len(set(labels)) < len(labels):
        labels = [label + file.suffix for label, file in zip(labels, files, strict=True)]
    return labels


def with_file_groups(table: Objects, members: dict[str, np.ndarray]) -> Objects:
    """Add a group for each file's label and object ids. The table's own keep their numbers."""
    added = {GROUP_NAME: np.array(list(members))}
    rows = [("the inputs", len(table.groups), table.group_attributes)]
    rows.append(("the names of their files", len(members), added))
    groups = (*table.groups, *members.values())
    return replace(table, groups=groups, group_attributes=join_tables(rows, "group"))


def named_after(table: Objects, label: str) -> Objects:
    """Give a file's objects its label as their `name`, unless the file names them itself."""
    return replace(table, attributes={"name": np.full(len(table.ids), label)} | table.attributes)
