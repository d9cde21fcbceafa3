"""Where a sweep's runs take place. Each has a process to itself, so that a crash fails it alone."""

import hashlib
import operator
import os
import pickle
import pkgutil
import signal
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Generator, Iterator
from concurrent.futures import BrokenExecutor, as_completed
from contextlib import contextmanager
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

import pcac
import plants

from .runner import run

Row = dict[str, Any]
Tasks = dict[int, tuple[Row, Row, Any]]  # a scenario, a setting, and what gives any details
_METRICS = ("rms", "final_rms", "attenuation_db", "share_at_limit", "solver_failures")
_PATIENCE = 30  # seconds, for a cluster's first worker
_thread = threading.local()


@cache
def release() -> str:
    """Return the version, with a digest of the source, which changes more often."""
    digest = hashlib.sha256()
    for start in (pcac.__file__, plants.__file__, __file__):
        for file in sorted(Path(start).parent.rglob("*.py"), key=Path.as_posix):
            digest.update(file.read_text("utf-8").encode())
    return f"{pcac.__version__}+{digest.hexdigest()[:8]}"


def _failure(error: BaseException) -> Row:
    blank = dict.fromkeys((*_METRICS, "step_time_us"))
    return {"outcome": "error", "message": f"{type(error).__name__}: {error}", **blank}


def _run_one(data: Row, setting: Row, details: Any = None) -> Row:
    try:
        with threadpool_limits(1):  # the same sums wherever it runs
            result = run(data, setting)
        more = details(result) if details else {}
    except Exception as error:
        return _failure(error)
    row = {key: result.summary.get(key) for key in ("outcome", "message", *_METRICS)}
    row["step_time_us"] = result.summary["step_time_us"]["median"]
    if row["outcome"] == "completed" and result.description.get("estimate_lost"):
        row |= {"outcome": "diverged", "message": "the estimate is not finite"}
    return row | more


def _follow(parent: int) -> None:
    """Have this worker end with its parent, even if that is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.3)
        os._exit(1)

    if os.name == "posix":  # elsewhere an orphan keeps its parent's number
        threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _deaf_children() -> Iterator[None]:
    """Let new processes ignore Ctrl-C, which the parent answers for them."""
    ours = threading.current_thread() is threading.main_thread()
    earlier = signal.signal(signal.SIGINT, signal.SIG_IGN) if ours else None
    try:
        yield
    finally:
        if earlier is not None:
            signal.signal(signal.SIGINT, earlier)


def on_processes(tasks: Tasks, workers: int) -> Generator[tuple[int, Row], None, None]:
    """Yield each task's row, from local processes."""
    from joblib.externals.loky import ProcessPoolExecutor

    left = dict(tasks)
    if left:
        pcac.PCAC(pcac.Identifier(1, 1, 1), pcac.MPC(2))  # compile once, not in every worker
    while left:
        pool = ProcessPoolExecutor(
            min(workers, len(left)), initializer=_follow, initargs=(os.getpid(),)
        )
        try:
            with _deaf_children():
                pool.submit(int)  # the first task starts them all
            # Only a few at a time: a pool that is ended with a queue prints a traceback.
            waiting, futures = iter(list(left)), dict[Any, int]()
            while left:
                for index in islice(waiting, 2 * workers - len(futures)):
                    futures[pool.submit(_run_one, *left[index])] = index
                future = next(as_completed(futures))
                row, index = future.result(), futures.pop(future)
                del left[index]
                yield index, row
        except BrokenExecutor:
            # A run killed its process. One at a time, in order, shows which.
            if workers == 1:
                index = min(left)
                del left[index]
                yield index, _failure(RuntimeError("the run's process died"))
            workers = 1
        finally:
            pool.shutdown(kill_workers=True)


def serve() -> None:
    """Answer the tasks on standard input, until the parent process closes it."""
    tasks, rows = os.fdopen(0, "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a plant prints must not mix with the rows
    while tasks.peek(1):
        pickle.dump(_run_one(*pickle.load(tasks)), rows)
        rows.flush()


def run_in_child(wanted: str, task: bytes) -> Row:
    """Run a task on a Dask worker, in a process that this thread keeps for the purpose."""
    if wanted != release():
        raise ValueError(f"a worker has pcac {release()}, but this is {wanted}; install the same")
    if getattr(_thread, "child", None) is None:
        code = f"import sys; sys.path[:] = {sys.path!r}; import {__name__} as m; m.serve()"
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        _thread.child = subprocess.Popen([sys.executable, "-c", code], **pipes)
    child = _thread.child
    try:
        child.stdin.write(task)
        child.stdin.flush()
        return pickle.load(child.stdout)
    except (EOFError, OSError, pickle.UnpicklingError):
        _thread.child = None
        child.kill()
        child.communicate()
        return _failure(RuntimeError("the run's process died"))


def on_dask(tasks: Tasks, address: str) -> Generator[tuple[int, Row], None, None]:
    """Yield each task's row, from a cluster."""
    try:
        import distributed
    except ImportError as error:
        raise ImportError('a scheduler needs Dask: pip install "dask[distributed]"') from error
    with distributed.Client(address, timeout=10, set_as_default=False) as client:
        if tasks and not client.nthreads():
            warnings.warn(f"{address} has no workers; waiting {_PATIENCE} s for one", stacklevel=2)
            try:
                client.wait_for_workers(1, _PATIENCE)
            except TimeoutError:
                raise TimeoutError(
                    f"{address} has no workers; start: dask worker {address}"
                ) from None
        # The workers look the function up by name, so that the scheduler needs no pcac.
        function = client.submit(pkgutil.resolve_name, f"{__name__}:run_in_child", pure=False)
        futures = {
            client.submit(operator.call, function, release(), pickle.dumps(task), pure=False): index
            for index, task in tasks.items()
        }
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                yield futures[future], future.result()
            except distributed.KilledWorker:
                yield futures[future], _failure(RuntimeError("the run's worker died"))
            except ImportError as error:
                raise ImportError(
                    f"a worker lacks pcac {release()} ({error}); install it"
                ) from error
