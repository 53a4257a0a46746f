import io
import json
import os
import stat
import struct

import numpy as np
import pytest

import jaxid as jid
from jaxid.io.writing import json_bytes, npz_bytes, write_file, write_files
from tests.io.stored_results import FOLDER


def test_a_full_disk_leaves_the_earlier_files_whole(tmp_path, monkeypatch):
    write_files(tmp_path, {"a": b"old", "b": b"old"})
    calls = []

    def full_at_the_second_file(descriptor):
        calls.append(descriptor)
        if len(calls) == 2:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_at_the_second_file)
    with pytest.raises(jid.InputError, match="No space left"):
        write_files(tmp_path, {"a": b"new", "b": b"new"})
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {
        "a": b"old",
        "b": b"old",
    }


def test_json_is_strict():
    assert json.loads(json_bytes({"x": np.array([1, np.nan, -np.inf])})) == {"x": [1, None, None]}


def mode_of(file):
    return stat.S_IMODE(os.stat(file).st_mode)  # noqa: PTH116, since it may be a descriptor


@pytest.fixture
def usual_umask():
    earlier = os.umask(0o022)
    yield
    os.umask(earlier)


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664, 0o400, 0o755], ids=oct)
def test_a_file_keeps_its_mode_and_is_never_wider(mode, tmp_path, monkeypatch, usual_umask):
    write_file(path := tmp_path / "a", b"old")
    assert mode_of(path) == 0o644
    path.chmod(mode)
    (tmp_path / "link").symlink_to("a")
    seen, create = [], os.open

    def watched(*arguments):
        seen.append(mode_of(descriptor := create(*arguments)))
        return descriptor

    monkeypatch.setattr(os, "open", watched)
    monkeypatch.setattr(os, "fsync", lambda descriptor: seen.append(mode_of(descriptor)))
    write_file(tmp_path / "link", b"new")
    assert seen == [mode & 0o600, mode]
    assert (mode_of(path), path.read_bytes()) == (mode, b"new")


def test_a_group_is_kept_or_else_gains_nothing(tmp_path, monkeypatch):
    write_file(path := tmp_path / "a", b"old")
    path.chmod(0o664)
    try:
        os.chown(path, 1234, 5678)
    except OSError:
        pytest.skip("this user cannot give a file away")
    write_file(path, b"new")
    assert (path.stat().st_uid, path.stat().st_gid, mode_of(path)) == (1234, 5678, 0o664)

    def not_a_member(*_):
        raise PermissionError

    monkeypatch.setattr(os, "fchown", not_a_member)
    write_file(path, b"newer")
    assert mode_of(path) == 0o644


def test_an_access_list_is_kept(tmp_path):
    """One colleague may read, and the group may not, though the mode shows 640."""
    write_file(path := tmp_path / "a", b"old")
    entries = [(1, 6, -1), (2, 4, 1234), (4, 0, -1), (16, 4, -1), (32, 0, -1)]
    access = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    try:
        os.setxattr(path, "system.posix_acl_access", access)
    except (AttributeError, OSError):
        pytest.skip("this file system has no access lists")
    write_file(path, b"new")
    assert os.getxattr(path, "system.posix_acl_access") == access


@pytest.mark.parametrize("name", ["测" * 75 + ".jaxid", "测" * 85, "a" * 255], ids=len)
def test_any_legal_name_is_taken(name, tmp_path):
    fit = jid.load(FOLDER / "2" / "curve.jaxid")
    jid.save(fit, tmp_path / name)
    assert [path.name for path in tmp_path.iterdir()] == [name]
    np.testing.assert_array_equal(jid.load(tmp_path / name).estimates, fit.estimates)
    with pytest.raises(jid.InputError, match="too long"):
        jid.save(fit, tmp_path / (name * 2))


def test_a_named_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_file(pipe, b"t,y\n")
        assert reader.read() == b"t,y\n" and pipe.is_fifo()


@pytest.mark.parametrize("names", [["Δ"], ["file", "allow_pickle"]])
def test_an_npz_holds_its_arrays_and_no_other(names):
    with np.load(io.BytesIO(npz_bytes({name: [1.5, 2] for name in names}))) as archive:
        assert {name: archive[name].tolist() for name in archive} == {n: [1.5, 2] for n in names}
