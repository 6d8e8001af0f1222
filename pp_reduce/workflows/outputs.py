"""Name the output file of each input."""

from __future__ import annotations

import os
import unicodedata
from pathlib import Path
from typing import Any

from ..errors import FileError
from ..files import output_name, simulator_for
from ..formats.atomic import PathLike, refuse_input
from ..formats.source import naming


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
            path /= output_name(given)
        else:
            with naming(path):
                simulator_for(path)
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


def make_folders(outputs: list[Path | None]) -> None:
    for folder in {path.parent for path in outputs if path is not None}:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise FileError(f"Cannot make the folder {folder}: {error.strerror}.") from error
