"""The scorer of NIST's files."""

import runpy
import sys

import pages
import pytest


def run(monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", ["nist.py", *map(str, arguments)])
    with pytest.raises(SystemExit) as caught:
        runpy.run_path(str(pages.ROOT / "tools/nist.py"), run_name="__main__")
    return caught.value.code


def test_the_scorer_passes_right_answers_and_fails_wrong_ones(
    shared, tmp_path, monkeypatch, capsys
):
    for name in "Nelson", "Roszman1", "Kirby2":
        text = (shared / f"reference/nist/{name}.dat").read_text()
        (tmp_path / f"{name}.dat").write_text(text, newline="\r\n")
    assert run(monkeypatch, tmp_path, "--seeds", 1) == 0
    assert "6 of 6 have 4 digits" in capsys.readouterr().out
    (tmp_path / "Kirby2.dat").write_text(text.replace("b2*x", "b2*x/2"))
    assert run(monkeypatch, tmp_path, "--seeds", 1) == 1
    assert "4 of 6 have 4 digits" in capsys.readouterr().out


def test_the_scorer_names_what_it_cannot_read(tmp_path, monkeypatch, capsys):
    assert run(monkeypatch, tmp_path) == 2
    assert "has no .dat files" in capsys.readouterr().err
    (tmp_path / "page.dat").write_text("<html>")
    assert run(monkeypatch, tmp_path) == 2
    assert "page.dat is not one of NIST's" in capsys.readouterr().err
