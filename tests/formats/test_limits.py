"""A file past a limit is refused before the slow reader sees it."""

import openpyxl
import pytest
from file_samples import CASE

import pp_reduce as ppr
from pp_reduce.formats import matlab_size, workbook


@pytest.mark.parametrize(
    ("line", "what"),
    [("x=1+1+1;", "terms"), ("x=[1+1+1+1+1-1];", "terms"), ("x=((((1))));", "terms"), ("1 2 3e-4 -4 5 6;", "numbers")],
)
def test_an_m_file_is_counted_first(tmp_path, monkeypatch, line, what):
    monkeypatch.setattr(matlab_size, "MAX_TERMS", 3000)
    monkeypatch.setattr(matlab_size, "MAX_CELLS", 5000)
    (tmp_path / "a.m").write_text(CASE + f"% {line}\n" * 1000 + "x = [\n" + "1 -2e-3;\n" * 2000 + "];\n")
    assert len(ppr.read(tmp_path / "a.m").bus) == 4
    (tmp_path / "a.m").write_text("not understood\n" + f"{line}\n" * 1000)
    with pytest.raises(ppr.FileError, match=f"limit of .* {what}"):
        ppr.read(tmp_path / "a.m")


def test_a_workbook_is_counted_first(tmp_path, monkeypatch):
    workbook.write_sheets({"a": [[1, 2, 3]] * 50}, tmp_path / "a.xlsx")
    monkeypatch.setattr(workbook, "MAX_CELLS", 100)
    monkeypatch.delattr(openpyxl, "load_workbook")
    with pytest.raises(ppr.FileError, match="limit of 100 cells"):
        ppr.read_profiles(tmp_path / "a.xlsx")
