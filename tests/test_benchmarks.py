"""The studies' figures are recorded whole, and the manual shows exactly those."""

import ast
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from benchmarks import figures, manual
from benchmarks.__main__ import NAMES, STUDIES, main, record
from benchmarks.tables import header, note, ran_peers, row, shown

ROOT = Path(__file__).parent.parent


def test_the_page_is_what_the_figures_render():
    page = manual.PAGE.read_text("utf-8")
    assert manual.rendered(page, figures.load()) == page, "run `python -m benchmarks --manual`"


def test_every_study_has_one_marker_and_every_marker_a_study():
    with_tables = sorted(set(NAMES) - {"picture.readme"})
    assert sorted(manual.MARKER.findall(manual.PAGE.read_text("utf-8"))) == with_tables
    assert set(figures.load()) <= set(with_tables)


@pytest.mark.parametrize("module", STUDIES)
def test_the_listed_studies_exist(module):
    tree = ast.parse((ROOT / "benchmarks" / f"{module}.py").read_text("utf-8"))
    assert set(STUDIES[module]) <= {getattr(node, "name", None) for node in tree.body}


def test_each_recorded_row_fits_its_header():
    for name, entry in figures.load().items():
        for table in (block for block in entry["blocks"] if isinstance(block, list)):
            assert len(table) > 1, name
            assert len(set(map(len, table))) == 1, name


def test_numbers_are_fit_to_print():
    cells = np.int64(14859), 1234.5678, 12.34, np.float32(0.5), 0.05, 0.00091, -2.7, np.nan
    expected = ["14,859", "1,235", "12.3", "0.50", "0.050", "0.0009", "−2.70", ""]
    assert [shown(cell) for cell in cells] == expected
    assert [shown(cell, 1) for cell in (7, 0.26, -0.01)] == ["7", "0.3", "0.0"]


def study():
    header("Tissue", "Seconds")
    row("mob_rep11", 1.5)
    note("All is well.")
    ran_peers("numpy")


def test_a_run_goes_from_the_study_to_the_page(tmp_path):
    path, page = tmp_path / "figures.json", tmp_path / "page.md"
    record("a.b", study, path)
    entry = figures.load(path)["a.b"]
    assert set(entry) == {"commit", "dirty", "date", "machine", "seconds", "peers", "blocks"}
    assert entry["peers"]["numpy"] == np.__version__
    page.write_text("Before\n<!-- a.b -->\nstale\n<!-- end -->\nAfter\n", "utf-8")
    manual.rewrite(figures.load(path), page)
    text = page.read_text("utf-8")
    assert text.startswith(
        "Before\n<!-- a.b -->\n\n| Tissue | Seconds |\n| --- | --- |\n| Olfactory bulb | 1.50 |\n\n"
        f"All is well.\n\n*`a.b` at commit {entry['commit']}"
    )
    assert text.endswith(".*\n\n<!-- end -->\nAfter\n")
    assert manual.rendered(text, figures.load(path)) == text


def test_a_study_that_fails_keeps_its_figures(tmp_path):
    def failing():
        header("Half a table")
        raise MemoryError

    record("a.b", study, path := tmp_path / "figures.json")
    before = path.read_bytes()
    with pytest.raises(MemoryError):
        record("a.b", failing, path)
    assert path.read_bytes() == before


def test_a_marker_without_its_end_swallows_no_prose():
    with pytest.raises(ValueError, match=r"a\.b needs a line"):
        manual.rendered("<!-- a.b -->\nProse\n<!-- a.c -->\n<!-- end -->\n", {})


def test_studies_that_end_together_lose_nothing(tmp_path):
    code = (
        "import sys, pathlib; from benchmarks.figures import store\n"
        "for k in range(15): store(f'{sys.argv[1]}.{k}', {}, pathlib.Path(sys.argv[2]))"
    )
    commands = [[sys.executable, "-c", code, name, tmp_path / "figures.json"] for name in "abc"]
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda command: subprocess.check_call(command, cwd=ROOT), commands))
    assert len(figures.load(tmp_path / "figures.json")) == 45
    assert [path.name for path in tmp_path.iterdir()] == ["figures.json"]


def test_a_killed_run_s_lock_is_taken_over(tmp_path):
    (lock := tmp_path / ".figures.json.lock").mkdir()
    os.utime(lock, (1e9, 1e9))
    figures.store("a.b", {}, tmp_path / "figures.json")
    assert figures.load(tmp_path / "figures.json") == {"a.b": {}}


def test_a_misspelt_study_runs_nothing(capsys):
    with pytest.raises(SystemExit):
        main(["core.speed", "power.plated"])
    assert "No study power.plated" in capsys.readouterr().err
