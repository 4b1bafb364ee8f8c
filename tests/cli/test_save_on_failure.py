"""A release whose budget is spent is kept in some file, whatever fails afterwards."""

import errno
import re
import shlex
import tempfile
from pathlib import Path
from unittest.mock import Mock

import pytest
from command import dptraj

from dptraj_opendp import Synopsis, io, load_synopsis
from dptraj_opendp.io.writers import files

FULL = OSError(errno.ENOSPC, "No space left on device")


@pytest.fixture
def synthesize(tmp_path, monkeypatch):
    """Return the command, with all four folders that it may save to under `tmp_path`."""
    for name in ("my out", "work", "home", "temp"):
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.setattr(Path, "home", lambda: tmp_path / "home")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temp"))
    (source := tmp_path / "in.csv").write_text("trajectory_id,lon,lat\n1,1,1\n1,2,2\n")
    words = [source, "--bbox", "0,0,3,3", "--epsilon", 1, "--grid", 2, "--method", "paper"]
    return lambda *more: dptraj("synthesize", *words, "-o", tmp_path / "my out/a.csv", *more)


def failing(error):
    return Mock(side_effect=error)


def full_disks(monkeypatch, *folders):
    write = Synopsis.save

    def unless_full(synopsis, path):
        (failing(FULL) if Path(path).resolve().parent.name in folders else write)(synopsis, path)

    monkeypatch.setattr(Synopsis, "save", unless_full)


def left_in(folder):
    return [path for path in folder.glob("*/*") if path.is_file()]


@pytest.mark.parametrize(
    ("error", "status"), [(FULL, 2), (MemoryError(), 2), (KeyboardInterrupt(), 130)]
)
def test_a_failed_write_keeps_the_synopsis_and_says_how_to_use_it(
    synthesize, tmp_path, monkeypatch, error, status
):
    with monkeypatch.context() as patch:
        patch.setitem(files._WRITERS, ".csv", failing(error))
        run = synthesize()
    (kept,) = left_in(tmp_path)
    assert (run.status, kept.parent.name) == (status, "temp" if status == 130 else "my out")
    assert "budget is spent" in run.err
    assert load_synopsis(kept).ledger.total == pytest.approx(1)
    assert dptraj(*shlex.split(re.search("sample .* --output", run.err)[0]), "b.csv").status == 0


def test_an_error_that_nobody_foresaw_keeps_it_too(synthesize, tmp_path, monkeypatch):
    monkeypatch.setattr(io, "write", failing(ZeroDivisionError()))
    with pytest.raises(ZeroDivisionError):
        synthesize()
    assert [path.suffix for path in left_in(tmp_path)] == [".synopsis"]


def test_a_synopsis_that_was_saved_is_named_and_not_copied(synthesize, tmp_path, monkeypatch):
    monkeypatch.setitem(files._WRITERS, ".csv", failing(FULL))
    assert "The synopsis is in mine.synopsis." in synthesize("--save-synopsis", "mine.synopsis").err
    assert left_in(tmp_path) == [tmp_path / "work/mine.synopsis"]


def test_a_synopsis_that_cannot_be_saved_goes_to_another_disk(synthesize, tmp_path, monkeypatch):
    monkeypatch.setattr("os.fsync", Mock(side_effect=[FULL, None]))
    run = synthesize("--save-synopsis", tmp_path / "my out/mine.synopsis")
    (kept,) = left_in(tmp_path)
    assert run.status == 2
    assert f"The synopsis is in {kept}." in run.err
    assert "No space left" in run.err


@pytest.mark.parametrize("free", [["home"], ["temp"], []])
def test_full_disks_are_passed_over_and_a_loss_is_admitted(synthesize, tmp_path, monkeypatch, free):
    monkeypatch.setitem(files._WRITERS, ".csv", failing(FULL))
    full_disks(monkeypatch, *{"my out", "work", "home", "temp"} - set(free))
    run = synthesize()
    assert [path.parent.name for path in left_in(tmp_path)] == free
    assert ("could not be saved anywhere" in run.err) == (not free)


def test_a_run_that_succeeds_or_is_refused_keeps_nothing(synthesize, tmp_path):
    assert "is spent" not in synthesize("--size", -1).err + synthesize().err
    assert left_in(tmp_path) == [tmp_path / "my out/a.csv"]
