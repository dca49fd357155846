"""The folder of stored programs."""

import errno
import json
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from nestedjax import NestedjaxWarning
from nestedjax.cli.app import main
from nestedjax.runtime import cache

A, B, C = (letter * 64 for letter in "abc")
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NESTEDJAX_CACHE", str(tmp_path / "programs"))
    return tmp_path / "programs"


@posix
def test_only_the_user_can_reach_what_is_written(folder):
    before = os.umask(0)
    try:
        cache.write(A, b"code")
    finally:
        os.umask(before)
    assert cache.read(A) == b"code"
    assert [path.stat().st_mode & 0o777 for path in (folder, *folder.iterdir())] == [0o700, 0o600]


@posix
@pytest.mark.parametrize("mode", [0o770, 0o707, 0o1777])
def test_a_folder_that_others_can_write_is_ignored(folder, mode):
    cache.write(A, b"code")
    folder.chmod(mode)
    with pytest.warns(NestedjaxWarning, match="chmod 700"):
        assert cache.read(A) is None
    cache.write(B, b"code")
    assert len(os.listdir(folder)) == 1


@posix
def test_an_entry_that_others_can_write_or_own_is_ignored(folder, monkeypatch):
    cache.write(A, b"code")
    cache.write(B, b"code")
    (folder / f"{A}.program").chmod(0o666)
    assert (cache.read(A), cache.read(B)) == (None, b"code")
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    with pytest.warns(NestedjaxWarning, match="other users"):
        assert cache.read(B) is None


@pytest.mark.parametrize("damage", [lambda own: b"", lambda own: own[:-1], lambda own: own[:-1] + b"?"])
def test_a_damaged_or_misnamed_entry_is_a_miss(folder, damage):
    cache.write(A, b"code")
    path = folder / f"{A}.program"
    (folder / f"{B}.program").write_bytes(path.read_bytes())
    path.write_bytes(damage(path.read_bytes()))
    assert cache.read(A) is cache.read(B) is None


def test_the_least_recently_used_go_first_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 2500)
    for key in (A, B):
        cache.write(key, bytes(1000))
    for name in ("thesis.program", f"{A}.program.old.part"):
        (folder / name).write_bytes(bytes(5))
    for age, path in enumerate(sorted(folder.iterdir())):
        os.utime(path, (age, age))
    assert cache.read(A)
    cache.write(C, bytes(1000))
    assert sorted(os.listdir(folder)) == [f"{A}.program", f"{C}.program", "thesis.program"]


def test_a_full_disk_keeps_the_old_entry_and_leaves_no_part(folder, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    cache.write(A, b"old")
    with monkeypatch.context() as patch:
        patch.setattr(cache, "_header", full)
        cache.write(A, b"new")
    assert (cache.read(A), len(os.listdir(folder))) == (b"old", 1)


def test_a_folder_that_cannot_be_made_is_no_error(tmp_path, monkeypatch):
    (tmp_path / "file").touch(0o600)
    monkeypatch.setenv("NESTEDJAX_CACHE", str(tmp_path / "file" / "below"))
    cache.write(A, b"code")
    assert cache.read(A) is None


@posix
def test_writers_at_once_never_show_a_reader_half_an_entry():
    def turn(number):
        cache.write(A, bytes([number]) * 100_000)
        return len(set(cache.read(A)))

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(turn, range(60))) == {1}


def test_the_variable_moves_it_or_turns_it_off(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.platform", "linux")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("NESTEDJAX_CACHE")
    assert cache.location() == tmp_path / "nestedjax"
    monkeypatch.setenv("NESTEDJAX_CACHE", "off")
    monkeypatch.chdir(tmp_path)
    cache.write(A, b"code")
    assert not os.listdir(tmp_path)


def test_the_command_shows_and_clears(folder, capsys):
    cache.write(A, bytes(200_000))
    (folder / "notes.txt").touch()
    assert main(["cache"]) == 0
    assert f"{folder}\nPrograms: 1\nSize:     0.2 MB" in capsys.readouterr().out
    assert main(["cache", "--clear", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["programs"] == 0
    assert os.listdir(folder) == ["notes.txt"]
