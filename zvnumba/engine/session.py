"""The life of a job on one output: lock, workers, scratch, resuming, and what a failure leaves."""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from hashlib import sha256

from zvkernels.dispatch import on_compile
from zvnumba._version import __version__
from zvnumba.engine import cluster, staging
from zvnumba.engine.exchange import ScratchLost
from zvnumba.engine.job import Job
from zvnumba.engine.options import Options
from zvnumba.errors import InputError, OptionError, UnsupportedError, ZVError
from zvnumba.store.backends.backend import Backend
from zvnumba.store.backends.locate import open_backend
from zvnumba.tasks import Progress, Runner, open_runner

_ATTEMPT = "attempt"


@dataclass
class Session:
    job: Job
    claim: staging.Claim
    resumed: bool = False
    began: bool = False

    def identity(self, *inputs: str) -> str:
        """Return a digest of all that decides the bytes of the output."""
        return sha256(repr([__version__, self.job.options.identity(), inputs]).encode()).hexdigest()

    def run(self, identity: str, work: Callable[[], None]) -> None:
        """Call `work`, which resumes an interrupted job of the same `identity`."""
        job, claim = self.job, self.claim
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
            job.runner.progress.note(f"{error} Starting over.")
            self._begin(identity, False)
            work()

    def _begin(self, identity: str, resume: bool) -> None:
        job = self.job
        on_disk = job.runner.client is None and self.claim.store.is_local
        self.resumed = job.open_journal(resume=resume, on_disk=on_disk)
        self.claim.begin(identity, resume=self.resumed)
        self.began = True
        if self.resumed:
            job.note("Resuming the unfinished job.")
        else:
            job.folder.put(_ATTEMPT, self.claim.attempt)


@contextmanager
def open_session(store: Backend, options: Options, progress: Progress) -> Iterator[Session]:
    """Yield a session that holds `store`. Only work that can be resumed outlives it."""
    with _running(options, progress) as runner, staging.claim(store) as claim:
        job = Job(runner, options, scratch_place(store, options, runner.client is not None))
        session = Session(job, claim)
        claim.expects_debris = runner.client is not None
        done = hopeless = stopped = False
        try:
            cluster.check_places(runner, {"output": claim.work, "scratch": job.folder})
            cluster.guard_tasks(runner, store, staging.LOCK)
            yield session
            done = True
        except (InputError, OptionError, UnsupportedError):
            hopeless = True
            raise
        except ZVError as error:
            stopped = isinstance(error.__cause__, OSError)
            raise
        except KeyboardInterrupt:
            stopped = True
            if job.folder.is_local:
                with suppress(ZVError):  # What is not saved is read again.
                    job.exchange.spill()
            raise
        finally:
            parsed = stopped and bool(job.scratch.children())
            progressed = parsed or (bool(job.journal and job.journal.entries) and not hopeless)
            if done or not (progressed or (claim.previous and not session.began)):
                job.folder.delete()
                if session.began and not done:
                    claim.abandon()
            elif job.journal:
                with suppress(ZVError):  # The first failure is the one to report.
                    job.journal.flush()


@contextmanager
def rehearsal(options: Options, progress: Progress) -> Iterator[Job]:
    """Yield a job that has no output and leaves nothing behind."""
    with _running(options, progress) as runner:
        place = open_backend(options.scratch or tempfile.gettempdir(), options.storage_options)
        local = runner if options.scratch else Runner(runner.workers, progress)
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
def _running(options: Options, progress: Progress) -> Iterator[Runner]:
    with (
        open_runner(options.workers, options.scheduler, progress) as runner,
        on_compile(progress.compiling),
    ):
        cluster.wait_for_workers(runner)
        yield runner
