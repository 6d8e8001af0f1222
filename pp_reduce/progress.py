"""Show the progress of long runs."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from tqdm import tqdm


def progress_bar(wanted: bool, description: str, iterable: Iterable[Any] | None = None, **options: Any) -> tqdm:
    """A bar that appears only on a terminal, and vanishes when done."""
    return tqdm(iterable, desc=description, disable=None if wanted else True, leave=False, **options)
