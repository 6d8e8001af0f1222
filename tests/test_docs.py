"""The examples of the manual, the README and the docstrings."""

import doctest
import re
from pathlib import Path

import pytest

import pp_reduce as ppr
from pp_reduce.reductions import kron

ROOT = Path(__file__).parent.parent


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), flags=re.MULTILINE | re.DOTALL)


PAGES = [page for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))] if examples(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_examples_run_and_their_assertions_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    names = {"__name__": __name__}
    for number, code in enumerate(examples(page), start=1):
        exec(compile(code, f"{page.name}, example {number}", "exec"), names)


def test_docstring_examples():
    outcome = doctest.testmod(kron)
    assert outcome.attempted and not outcome.failed


def test_everything_public_has_a_docstring():
    assert [name for name in ppr.__all__ if name != "__version__" and not getattr(ppr, name).__doc__] == []
