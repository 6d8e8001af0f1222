"""The ``.ppr`` file: a zip archive of one JSON document, whose checksum shows any damage."""

from __future__ import annotations

import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .source import as_file_error, check_size

_MEMBER = "result.json"


def write_archive(document: Mapping[str, Any], path: Path) -> None:
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(_MEMBER, json.dumps(document, separators=(",", ":")))


def read_archive(path: Path) -> Any:
    with as_file_error("this is no stored result, or it is damaged"), zipfile.ZipFile(path) as archive:
        check_size(archive.getinfo(_MEMBER).file_size, "the unpacked result")
        return json.loads(archive.read(_MEMBER))
