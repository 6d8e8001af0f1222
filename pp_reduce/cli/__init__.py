"""The command ``pp-reduce``."""

from __future__ import annotations

import contextlib
import importlib
import os
import sys
from collections.abc import Sequence

from ..workflows.messages import collected_warnings, explanation
from .arguments import UsageError, parse
from .output import Answer, as_json, complain, say

__all__ = ["main"]

_FAILED, _MISUSED, _INTERRUPTED = 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, by default with the arguments of the process, and return the exit status.

    Parameters
    ----------
    argv
        The words after ``pp-reduce``.

    Returns
    -------
    0 on success, 1 after a failure, and 2 if the options cannot be understood.

    Examples
    --------
    >>> from pp_reduce.cli import main
    >>> main(["--version"])  # doctest: +ELLIPSIS
    pp-reduce ...
    0
    """
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        return _run(words)
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough. Python would fail again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _FAILED
    except KeyboardInterrupt:
        complain("error", "Interrupted.")
        return _INTERRUPTED


def _run(words: list[str]) -> int:
    try:
        arguments = parse(words)
    except SystemExit:  # after --help or --version
        return 0
    except UsageError as error:
        return _fail(str(error), "--json" in words, _MISUSED)

    # Imported only now, so that --help need not wait for pandapower.
    command = importlib.import_module(f"{__name__}.{arguments.command}")
    try:
        with collected_warnings() as warnings, contextlib.redirect_stdout(sys.stderr):
            answer: Answer = command.run(arguments)
    except Exception as error:
        if arguments.traceback:
            raise
        return _fail(explanation(error), arguments.json, _MISUSED if isinstance(error, UsageError) else _FAILED)
    for warning in warnings:
        complain("warning", warning)
    if arguments.json:
        say(as_json({**answer.data, "warnings": warnings, "error": answer.failure}))
    else:
        say(*answer.lines)
    if answer.failure:
        complain("error", answer.failure)
    return _FAILED if answer.failure else 0


def _fail(message: str, wants_json: bool, status: int) -> int:
    complain("error", message)
    if wants_json:
        say(as_json({"error": message}))
    return status
