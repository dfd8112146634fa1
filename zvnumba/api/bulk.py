"""Rebuild the coarse levels of many stores."""

import os
from collections.abc import Generator, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

from zvnumba.api.build import BuildResult, describe
from zvnumba.api.coarsen import build_pyramid, settings_for
from zvnumba.api.handle import Store, writable_backend
from zvnumba.api.keywords import WRITING, documented
from zvnumba.api.options import PyramidOptions, checked
from zvnumba.engine.attempts import Outcome
from zvnumba.engine.bulk import Bulk
from zvnumba.engine.runtime.session import running
from zvnumba.errors import OptionError, ZVError
from zvnumba.progress import open_progress
from zvnumba.store.backends import overlap
from zvnumba.store.backends.backend import Backend
from zvnumba.store.finding import find_stores


@dataclass(frozen=True)
class BulkResult:
    """What became of many stores, each in the order in which they were found."""

    results: tuple[BuildResult, ...]
    """One for each store that has its new levels."""
    skipped: tuple[str, ...]
    """Those of them that an earlier call had finished."""
    errors: Mapping[str, Exception]
    """The other stores, and why each failed."""

    @property
    def ok(self) -> bool:
        return not self.errors


@documented(
    WRITING,
    raise_errors="Raise the first failure at the end. If false, return failures in `errors`.",
)
def build_pyramids(
    stores: Any, *, raise_errors: bool = True, **options: Unpack[PyramidOptions]
) -> BulkResult:
    """Do what `build_pyramid` does for many stores, side by side within one budget.

    `stores` is a store, a folder or bucket prefix that holds stores, a glob, or a list of them.
    After an interruption or a failure, calling again skips the stores that were finished.

    A failure stops no other store.
    """
    found, progress = named_stores(stores, options), open_progress(bool(options.get("progress")))
    outcomes: dict[str, Outcome[BuildResult]] = {}
    with closing(coarsen_each(found, options)) as ending:
        for outcome in ending:
            outcomes[outcome.store.url] = outcome
            state = f"failed: {outcome.error}" if outcome.error else "is done."
            progress.note(f"{len(outcomes)} of {len(found)}: {outcome.store.url} {state}")
    ordered = [outcomes[store.url] for store in found]
    errors = {each.store.url: each.error for each in ordered if each.error}
    if errors and raise_errors:
        url, first = next(iter(errors.items()))
        first.add_note(f"{len(errors)} of {len(found)} stores failed; this is the error of {url}.")
        raise first
    return BulkResult(
        results=tuple(each.result for each in ordered if each.result),
        skipped=tuple(each.store.url for each in ordered if each.skipped),
        errors=errors,
    )


def named_stores(stores: Any, options: PyramidOptions) -> list[Backend]:
    """Return each store that is named, once. A name that leads to none stays, to fail later."""
    checked(PyramidOptions, options)  # Wrong usage stops the call, not each store in turn.
    is_one = isinstance(stores, str | os.PathLike | Store) or not isinstance(stores, Iterable)
    given = [stores] if is_one else list(stores)
    places = [writable_backend(place, options.get("storage_options")) for place in given]
    if not places:
        raise OptionError("There are no stores to coarsen: the list is empty.")
    unique: dict[str, Backend] = {}
    farthest = min(places, key=lambda place: place.is_local)
    for place, found in zip(places, overlap.gather(farthest, find_stores, places), strict=True):
        for store in found or [place]:
            unique.setdefault(os.path.realpath(store.url) if store.is_local else store.url, store)
    return list(unique.values())


def coarsen_each(
    stores: Sequence[Backend], options: PyramidOptions
) -> Generator[Outcome[BuildResult], None, None]:
    """Yield the outcome of each store as it ends."""
    if len(stores) > 1 and not options.get("dry_run"):
        settings, progress = checked(PyramidOptions, options)
        with running(settings, progress) as runner:
            bulk = Bulk(runner, settings, describe)
            yield from bulk.run(stores, partial(settings_for, options=options, given=settings))
        return
    for store in stores:
        try:
            yield Outcome(store, build_pyramid(store, **options))
        except (ZVError, OSError) as error:
            yield Outcome(store, error=error)
