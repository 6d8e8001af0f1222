"""Reduce many files in parallel."""

from __future__ import annotations

import contextlib
import difflib
import inspect
import logging
import os
import threading
import time
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any

import joblib
import pandas as pd

from .errors import ConvergenceError, FileError, InputError, ReductionError, import_extra
from .files import _suffix, read, write
from .formats.atomic import PathLike, refuse_input
from .formats.source import naming
from .reductions import settings
from .reductions.base import Step
from .reductions.chain import Chain
from .reductions.guarantee import progress_bar
from .result import ReductionResult

__all__ = ["reduce_many"]

_COUNTS = [f"{kind}_{net}" for kind in ("buses", "branches", "devices") for net in ("full", "reduced")]
_COUNTS += ["protected_buses", "dropped_rows"]
_CONNECT_TIMEOUT_S = 15
# Python keeps one warning filter for a whole process, so the threads of a Dask worker take turns.
_ONE_AT_A_TIME = threading.RLock()

_Row = tuple[int, dict[str, Any]]  # with the number of its input
_Task = Callable[[], _Row]
_Runner = Callable[[list[_Task]], Iterator[_Row]]


def reduce_many(
    reduction: Step,
    inputs: Iterable[PathLike],
    keep: Any = None,
    *,
    keep_branches: Mapping[str, Any] | None = None,
    study: str = "ac",
    output: PathLike | None = None,
    compare: bool = True,
    n_jobs: int = -1,
    cluster: Any = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Read, reduce, check and write many nets in parallel. An input that fails does not stop the others.

    Parameters
    ----------
    reduction
        A reduction or a chain.
    inputs
        Files that `read` takes, or names of nets in ``pandapower.networks``.
    keep
        As for `Reduction.apply`, or a function that returns it for a net: ``lambda net: net.bus.vn_kv >= 110``.
    keep_branches, study
        As for `Reduction.apply`.
    output
        A folder, in which each result gets the file name of its input, or a pattern such as ``"out/{name}.m"``.
        ``{name}`` is the input's name without extension and ``{folder}`` that of its folder. Missing folders are
        made. By default nothing is written.
    compare
        Solve the full and the reduced net and measure the errors. If that fails, so does the input.
    n_jobs
        The number of processes, as joblib counts them. -1 is one for each core.
    cluster
        A Dask client or cluster, or a scheduler's address, to use instead. Its workers need this package, and must
        see the files under the same paths.
    progress
        Show progress on a terminal.

    Returns
    -------
    DataFrame
        A row for each input, in their order: the ``output`` file; ``buses_full``, ``buses_reduced`` and the same for
        ``branches`` and ``devices``; the numbers of ``protected_buses`` and ``dropped_rows``; the figures of
        `Comparison.to_dict`; ``seconds``; tuples of ``notes`` and ``warnings``; and the ``error``, or None.

    Raises
    ------
    FileError
        Before any work, if two outputs would have one name or an output is an input.
    """
    if isinstance(inputs, str | os.PathLike | Mapping) or not isinstance(inputs, Iterable):
        raise InputError('inputs must be a list of files, such as sorted(Path("feeders").glob("*.json")).')
    inputs = list(inputs)
    if not inputs or not all(isinstance(source, str | os.PathLike) for source in inputs):
        raise InputError("inputs must list at least one file or name, and no nets. Save a net with pp_reduce.write.")
    if not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise InputError(f"The number of jobs must be 1 or more, or -1 for one on each core, not {n_jobs!r}.")
    keep = list(keep) if isinstance(keep, Iterator) else keep
    job = Job(_without_progress(reduction), keep, keep_branches, study, compare)
    outputs = output_paths(inputs, output)

    # Workers may have another working directory.
    sources = [source if _is_bundled(source) else os.path.abspath(source) for source in inputs]
    tasks: list[_Task] = [
        partial(_row, number, job, source, path and os.path.abspath(path))
        for number, (source, path) in enumerate(zip(sources, outputs, strict=True))
    ]
    rows: dict[int, dict[str, Any]] = {}
    with (
        _workers(n_jobs, cluster) as workers,
        progress_bar(progress, "Reducing", total=len(tasks), unit=" nets") as bar,
    ):
        _make_folders(outputs)
        for number, row in _finished(tasks, *workers):
            rows[number] = {"output": None if row["error"] or output is None else str(outputs[number]), **row}
            bar.update()
    index = pd.Index([os.fspath(source) for source in inputs], name="input")
    summary = pd.DataFrame([rows[number] for number in range(len(tasks))], index)
    first, last = ["output", *_COUNTS], ["seconds", "notes", "warnings", "error"]
    figures = [column for column in summary if column not in first + last]
    return summary.reindex(columns=first + figures + last).astype(dict.fromkeys(_COUNTS, "Int64"))


@dataclass(frozen=True)
class Job:
    """What is done to each input."""

    reduction: Step
    keep: Any
    keep_branches: Mapping[str, Any] | None
    study: str
    compare: bool

    def __post_init__(self) -> None:
        if not isinstance(self.reduction, Step):
            raise InputError(f"reduction must be a reduction or a chain, like KronReduction(), not {self.reduction!r}.")
        settings.check_choice("study", self.study, settings.STUDIES)
        for member in self.reduction._members():
            member._check_study(self.study)

    def run(
        self, source: PathLike, output: PathLike | None, announce: Callable[[str], None] = lambda stage: None
    ) -> tuple[ReductionResult, dict[str, Any]]:
        """Return the result and its row of the summary. Writing comes last, so that a failure leaves no file."""
        start = time.perf_counter()
        if output is not None:
            _check_format(source, Path(output))
        announce("Reading")
        net = load(source)
        announce("Reducing")
        keep = self.keep(net) if callable(self.keep) else self.keep
        result = self.reduction.apply(net, keep, keep_branches=self.keep_branches, study=self.study)
        counts = [*result._sizes().to_numpy().ravel().tolist(), len(result.protected), len(result.dropped)]
        row: dict[str, Any] = dict(zip(_COUNTS, counts, strict=True))
        if self.compare:
            announce("Comparing")
            try:
                row.update(result.compare().to_dict())
            except ConvergenceError as error:
                raise ConvergenceError(f"{error} The result cannot be checked. compare=False skips that.") from None
        if output is not None:
            announce("Writing")
            refuse_input(output, [source])
            write(result.net, output)
        return result, {**row, "seconds": time.perf_counter() - start, "notes": result.notes}


def load(source: PathLike) -> Any:
    """Read a file, or build the net of that name in ``pandapower.networks``."""
    if Path(source).is_dir() and not _is_bundled(source):
        raise FileError(f"{source} is a folder. Name the files in it, as in {Path(source) / '*.json'}.")
    if Path(source).suffix:
        return read(source)
    factories, name = _factories(), Path(source).name
    if not _is_bundled(source):
        close = difflib.get_close_matches(name, factories, n=3)
        hint = f"Did you mean {' or '.join(close)}?" if close else "Give a file, or a name such as mv_oberrhein."
        raise FileError(f"{source} is neither a file with a known extension nor a net of pandapower.networks. {hint}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They concern pandapower's own files.
        return factories[name]()


def _factories() -> dict[str, Callable[[], Any]]:
    """The module also re-exports most of pandapower, and helpers that need arguments."""
    import pandapower.networks

    return {
        name: function
        for name, function in inspect.getmembers(pandapower.networks, inspect.isfunction)
        if function.__module__.startswith("pandapower.networks.")
        and not name.startswith(("_", "get_"))
        and all(
            parameter.default is not parameter.empty or parameter.kind is parameter.VAR_KEYWORD
            for parameter in inspect.signature(function).parameters.values()
        )
    }


def _is_bundled(source: PathLike) -> bool:
    return os.fspath(source).isidentifier() and os.fspath(source) in _factories()


def _check_format(source: PathLike, output: Path) -> None:
    with naming(output):
        if (_suffix(output) == ".dss") != (Path(source).suffix.lower() == ".dss"):
            raise FileError("an OpenDSS feeder is written as .dss, and a pandapower net as .json, .xlsx, .m or .mat.")


def is_many_outputs(output: PathLike | None) -> bool:
    """Whether `output` is a folder or a pattern, as opposed to one file."""
    text = "" if output is None else os.fspath(output)
    return "{name}" in text or "{folder}" in text or text.endswith(("/", os.sep)) or os.path.isdir(text)


def output_paths(inputs: list[Any], output: PathLike | None) -> list[Path | None]:
    """The file for each input. Names that differ only in letter case collide too, as they do on many disks."""
    if output is None:
        return [None] * len(inputs)
    pattern = os.fspath(output)
    is_folder = pattern.endswith(("/", os.sep)) or os.path.isdir(pattern) or not Path(pattern).suffix
    paths: list[Path | None] = []
    taken: dict[str, Any] = {}
    for source in inputs:
        given = Path(os.path.abspath(source))
        parts = (part.replace("{folder}", given.parent.name) for part in pattern.split("{name}"))
        path = Path(given.stem.join(parts))
        if is_folder:
            path /= given.name if given.suffix else f"{given.name}.json"
        else:
            with naming(path):
                _suffix(path)
        key = unicodedata.normalize("NFC", os.path.realpath(path)).casefold()
        if key in taken:
            example = f"out/{{folder}}-{{name}}{path.suffix}"
            raise FileError(
                f"{taken[key]} and {source} would both be written to {path}. "
                f"List each input once, and give a folder or a pattern that tells them apart, such as {example!r}."
            )
        taken[key] = source
        if path.exists():
            refuse_input(path, inputs)
        paths.append(path)
    return paths


def _make_folders(outputs: list[Path | None]) -> None:
    for folder in {path.parent for path in outputs if path is not None}:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise FileError(f"Cannot make the folder {folder}: {error.strerror}.") from error


def _without_progress(step: Any) -> Any:
    """The bars of several workers would overwrite each other."""
    if isinstance(step, Chain):
        return replace(step, steps=[_without_progress(member) for member in step.steps])
    shows_progress = isinstance(step, Step) and step._settings().get("progress") is True
    return replace(step, progress=False) if shows_progress else step


@contextlib.contextmanager
def _workers(n_jobs: int, cluster: Any) -> Iterator[tuple[_Runner, int]]:
    """Yield a function that runs tasks and leaves out those lost to a dying worker, and how many run at once."""
    if cluster is None:
        yield partial(_with_joblib, n_jobs), joblib.effective_n_jobs(n_jobs)
        return
    distributed = import_extra("distributed", "dask")
    with contextlib.ExitStack() as stack:
        if not isinstance(cluster, distributed.Client):
            try:
                cluster = stack.enter_context(distributed.Client(cluster, timeout=_CONNECT_TIMEOUT_S))
            except (OSError, TypeError, ValueError) as error:
                raise InputError(f"Cannot reach the Dask cluster {cluster!r}: {error}") from error
        yield partial(_with_dask, distributed, cluster), max(sum(cluster.nthreads().values()), 1)


def _with_joblib(n_jobs: int, tasks: list[_Task]) -> Iterator[_Row]:
    # At least two if several are wanted, since with one joblib works in this process, which a crash would end.
    n_jobs = min(joblib.effective_n_jobs(n_jobs), max(len(tasks), 2))
    parallel = joblib.Parallel(n_jobs, return_as="generator_unordered", batch_size=1, pre_dispatch="n_jobs")
    with contextlib.suppress(BrokenExecutor):
        yield from parallel(joblib.delayed(task)() for task in tasks)


def _with_dask(distributed: Any, client: Any, tasks: list[_Task]) -> Iterator[_Row]:
    """joblib's own Dask backend waits forever for a task whose worker died."""
    for future in distributed.as_completed([client.submit(task, pure=False) for task in tasks], loop=client.loop):
        with contextlib.suppress(distributed.KilledWorker):
            yield future.result()


def _finished(tasks: list[_Task], run: _Runner, at_once: int) -> Iterator[_Row]:
    def attempt(numbers: list[int]) -> Iterator[_Row]:
        for number, row in run([tasks[number] for number in numbers]):
            pending.remove(number)
            yield number, row

    pending = list(range(len(tasks)))
    while pending:
        yield from attempt(pending)
        # A worker died. Its task is among the first unfinished ones, so those run alone.
        for number in pending[:at_once]:
            yield from attempt([number])
            if number in pending:
                pending.remove(number)
                error = "The process that reduced it died. It may have run out of memory, or the simulator crashed."
                yield number, {"notes": (), "warnings": (), "error": error}


def _row(number: int, job: Job, source: PathLike, output: PathLike | None) -> _Row:
    with _ONE_AT_A_TIME, collected_warnings() as messages:
        try:
            row = {**job.run(source, output)[1], "error": None}
        except Exception as error:
            row = {"notes": (), "error": explanation(error)}
    return number, {**row, "warnings": tuple(messages)}


def explanation(error: Exception) -> str:
    if isinstance(error, ReductionError):
        return str(error)
    return "The memory ran out." if isinstance(error, MemoryError) else f"Unexpected {type(error).__name__}: {error}"


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather, each once, what Python's warnings and pandapower's log have to tell a user."""
    messages: list[str] = []

    def add(message: object, *_: Any, **__: Any) -> None:
        if str(message) not in messages and "numba" not in str(message):
            messages.append(str(message))

    class Handler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            add(f"pandapower: {record.getMessage().strip()}")

    logger = logging.getLogger("pandapower")
    before = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [Handler(logging.WARNING)], False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always")
            for for_programmers in (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning):
                warnings.simplefilter("ignore", for_programmers)
            warnings.showwarning = add
            yield messages
    finally:
        logger.handlers, logger.propagate = before
