"""The life of a job on one output: lock, workers, scratch, resuming, and what a failure leaves."""

import logging
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from hashlib import sha256

from zvkernels.dispatch import on_compile
from zvnumba._version import __version__
from zvnumba.engine.options import Options
from zvnumba.engine.plan.plan import Stages, check_disk
from zvnumba.engine.runtime import staging, workers
from zvnumba.engine.runtime.exchange import ScratchLost
from zvnumba.engine.runtime.job import InputContext, Job
from zvnumba.engine.runtime.journal import Journal
from zvnumba.errors import InputError, OptionError, UnsupportedError, ZVError
from zvnumba.store.backends import fence, overlap
from zvnumba.store.backends.backend import Backend
from zvnumba.store.backends.locate import open_backend
from zvnumba.tasks import Progress, Runner, open_runner

_ATTEMPT = "attempt"

log = logging.getLogger("zvnumba")


class _Ending(Enum):
    DONE = auto()
    REFUSED = auto()
    """The input or the options are at fault, so the same command would fail again."""
    STOPPED = auto()
    """By the user or the system, at no fault of the job."""
    FAILED = auto()


def identity_of(options: Options, *inputs: str) -> str:
    """Return a digest of all that decides the bytes of an output."""
    return sha256(repr([__version__, options.identity(), inputs]).encode()).hexdigest()


@dataclass
class Session:
    job: Job
    claim: staging.Claim
    resumed: bool = False
    began: bool = False

    def identity(self, *inputs: str) -> str:
        return identity_of(self.job.options, *inputs)

    def run(self, identity: str, work: Callable[[], None], *, resumes: bool = True) -> None:
        """Call `work`, which as a rule `resumes` an interrupted job of the same `identity`."""
        job, claim = self.job, self.claim
        if not (resumes or claim.previous):
            claim.name(identity)
            self.began = True
            work()
            return
        same = claim.resumes(identity)
        if claim.previous and not same:
            job.note("The unfinished job here had other inputs or options: starting over.")
        elif same and job.folder.get(_ATTEMPT) != claim.attempt:
            # Any journal there tells of cells that a later attempt, with other scratch, removed.
            job.note(f"The unfinished job has no scratch in {job.folder.url}: starting over.")
            same = False
        self._begin(identity, same)
        try:
            work()
        except ScratchLost as error:
            if not self.resumed:
                job.folder.delete("journal")
                raise ScratchLost(f"{error} Run the command again to start over.") from error
            log.info("Retrying the job from the start: %s", error)
            job.executor.runner.progress.note(f"{error} Starting over.")
            self._begin(identity, False)
            work()

    def check_disk(self, stages: Stages) -> None:
        """Refuse a plan that the disks cannot hold, unless part of it has been written already."""
        if not self.resumed:
            check_disk(stages, self.claim.store, self.job.folder)

    def _begin(self, identity: str, resume: bool) -> None:
        job, folder = self.job, self.job.folder.child("journal")
        unflushed = self.claim.unflushed if self.claim.store.is_local else None
        open_journal = partial(Journal, folder, unflushed, on_cluster=job.executor.on_cluster)
        journal = open_journal() if resume else None
        self.resumed = bool(journal and journal.results)
        if journal is None or not self.resumed:
            job.exchange.held.clear()
            overlap.gather(job.folder, job.folder.delete, ["journal", "exchange"])
            journal = open_journal()
        elif unflushed and journal.inherits_unflushed:
            # Which files the earlier run left unflushed is not known.
            for place in (self.claim.target, job.folder):
                if place.is_local:
                    unflushed.add_tree(place.url)
        job.executor.resume_from(journal)
        self.claim.begin(identity, resume=self.resumed)
        self.began = True
        if self.resumed:
            log.info("Resuming after %d finished tasks", len(journal.results))
            job.note("Resuming the unfinished job.")
        else:
            job.folder.put(_ATTEMPT, self.claim.attempt)

    def close(self, ending: _Ending) -> None:
        """Keep what the same command can resume from, and remove the rest."""
        job = self.job
        if not self._can_resume(ending):
            job.folder.delete()
            if self.began and ending is not _Ending.DONE:
                self.claim.abandon()
        elif job.executor.journal:
            with suppress(ZVError):  # The first failure is the one to report.
                job.executor.journal.save()

    def _can_resume(self, ending: _Ending) -> bool:
        if ending is _Ending.DONE:
            return False
        if self.claim.previous and not self.began:
            return True  # The unfinished work is an earlier job's, and has not been touched.
        if ending is _Ending.REFUSED or self.claim.unflushed.failure:
            return False
        if ending is _Ending.STOPPED and InputContext(self.job).scratch.children():
            return True  # The input has been parsed.
        return bool(self.job.executor.finished)


@contextmanager
def open_session(store: Backend, options: Options, progress: Progress) -> Iterator[Session]:
    """Yield a session that holds `store`. Only work that can be resumed outlives it."""
    with running(options, progress) as runner, hold_output(runner, store, options) as session:
        workers.check_places(runner, {"output": session.claim.work, "scratch": session.job.folder})
        yield session


@contextmanager
def hold_output(runner: Runner, store: Backend, options: Options) -> Iterator[Session]:
    """Do what `open_session` does, on a runner that is open already and is not shared."""
    scratch = scratch_place(store, options, runner.client is not None)
    with staging.claim(store, scratch) as claim:
        job = Job(runner, options, scratch)
        session, ending = Session(job, claim), _Ending.FAILED
        try:
            if options.scratch is not None:
                fence.close_gates(scratch, scratch.children())
            workers.guard_tasks(runner, store, claim.work, scratch)
            yield session
            ending = _Ending.DONE
        except (InputError, OptionError, UnsupportedError):
            ending = _Ending.REFUSED
            raise
        except ZVError as error:
            if isinstance(error.__cause__, OSError):
                ending = _Ending.STOPPED
            raise
        except KeyboardInterrupt:
            ending = _Ending.STOPPED
            if job.folder.is_local:
                with suppress(ZVError):  # What is not saved is read again.
                    job.exchange.spill()
            raise
        finally:
            session.close(ending)


@contextmanager
def rehearsal(options: Options, progress: Progress) -> Iterator[Job]:
    """Yield a job that has no output and leaves nothing behind."""
    with running(options, progress) as runner:
        place = open_backend(options.scratch or tempfile.gettempdir(), options.storage_options)
        local = (
            runner if options.scratch else Runner(runner.workers, progress, memory=options.memory)
        )
        job = Job(local, options, place.child(f"zvnumba-{os.urandom(8).hex()}"))
        try:
            yield job
        finally:
            job.folder.delete()


def scratch_place(store: Backend, options: Options, on_cluster: bool) -> Backend:
    """Return the job's own scratch folder. Its name depends on the output alone."""
    if options.scratch is None and (store.is_local or on_cluster):
        return store.child(f"{staging.WORK}/scratch")
    place = open_backend(options.scratch or tempfile.gettempdir(), options.storage_options)
    if f"{place.url}/".startswith(f"{store.url}/"):
        raise OptionError(f"--scratch {place.url} lies inside the output. Choose another folder.")
    return place.child(f"zvnumba-{sha256(store.url.encode()).hexdigest()[:16]}")


@contextmanager
def running(options: Options, progress: Progress) -> Iterator[Runner]:
    """Yield the runner that the options name, once it has a worker."""
    with (
        open_runner(options.workers, options.scheduler, progress, options.memory) as runner,
        on_compile(progress.compiling),
    ):
        workers.wait_for_workers(runner)
        yield runner
