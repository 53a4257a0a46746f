"""Packed files, open files, frames, older MAT-files, and the limits on all of them."""

import bz2
import gzip
import io
import lzma
import pickle
import random
import resource
import sqlite3
import tarfile
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.io
import scipy.io.wavfile
from numpy.testing import assert_array_equal

import jaxid as jid
from jaxid.base import limits
from tests.io.test_forms import mutated

TEXT = "t,débit\n0,1.5\n2,\n3,-4\n"
RAW = TEXT.encode()


def written(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def zipped(members, method=zipfile.ZIP_DEFLATED):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def check(source, **options):
    data = jid.read(source, "débit", time="t", **options)
    assert_array_equal(np.column_stack([data.t, data.y]), [[0, 1.5], [2, np.nan], [3, -4]])


PACKED = {
    "gzip": gzip.compress(RAW),
    "gzip in two parts": gzip.compress(RAW[:14]) + gzip.compress(RAW[14:]),
    "bzip2": bz2.compress(RAW),
    "xz": lzma.compress(TEXT.encode("utf-16")),
    "zip of macOS": zipped({"d/": "", "d/a.npy.csv": RAW, "__MACOSX/d/._a.csv": b"\0\5"}),
    "gzip in zip": zipped({"a.csv.gz": gzip.compress(TEXT.encode("cp1252"))}),
}


@pytest.mark.parametrize("kind", PACKED)
def test_packed_text(kind, tmp_path):
    (tmp_path / "file").write_bytes(PACKED[kind])
    check(tmp_path / "file")
    with pytest.raises(jid.InputError, match="cut short"):
        check(io.BytesIO(PACKED[kind][:-9]))
    rng = random.Random(0)
    for _ in range(100):
        try:
            check(io.BytesIO(mutated(PACKED[kind], rng)))
        except jid.InputError:
            continue
        except AssertionError:  # cut between two parts, it is a sound and shorter file
            assert kind == "gzip in two parts"


def test_a_long_packed_file(tmp_path):
    (tmp_path / "file").write_bytes(gzip.compress(b"t,y\n" + b"1,2.5\n" * 30_000))
    assert jid.read(tmp_path / "file", "y").y.sum() == 75_000


def test_sheet_chooses_among_the_files_of_an_archive():
    content = zipped({"README": "notes", "runs/a.csv": RAW})
    with pytest.raises(jid.InputError, match=r"Name one with sheet.*runs/a.csv"):
        check(io.BytesIO(content))
    for name in ("runs/a.csv", "a.csv"):
        check(io.BytesIO(content), sheet=name)


def test_open_files_are_read_from_where_they_stand_and_stay_open(tmp_path):
    path = tmp_path / "file"
    path.write_bytes(f"1,2\n{TEXT}".encode("cp1252"))
    with path.open("rb") as binary, path.open(encoding="cp1252") as text:
        for file in (binary, text):
            file.readline()
            check(file, encoding="cp1252")
            with pytest.raises(jid.InputError, match=r"seek\(0\)"):
                check(file)
    with pytest.raises(jid.InputError, match="closed file"):
        check(binary)
    with path.open(encoding="utf-8") as file, pytest.raises(jid.InputError, match='with "rb"'):
        check(file)
    check(io.StringIO(TEXT))
    check(io.BytesIO(written(pd.read_csv(io.StringIO(TEXT)).to_excel)))


def test_frames():
    frame = pl.read_csv(RAW)
    check(frame)
    with pytest.raises(jid.InputError, match="collect"):
        check(frame.lazy())
    mixed = {"a": pd.array([1, None], "Int64"), "b": [2.5, 3], "c": pd.array([None, True])}
    data = jid.Data(pd.DataFrame(mixed | {"d": [pd.NA, 4.0]}))
    assert_array_equal(data.y, [[1, 2.5, np.nan, np.nan], [np.nan, 3, 1, 4]])


@pytest.mark.parametrize("name", ["V4.MAT", "v4"])
def test_version_4_is_known_by_its_content(name, tmp_path):
    scipy.io.savemat(tmp_path / name, {"y": [1.5, -2, 4]}, appendmat=False, format="4")
    assert_array_equal(jid.read(tmp_path / name, "y").y[:, 0], [1.5, -2, 4])
    big_endian = np.array([1000, 2, 1, 0, 2], ">i4").tobytes() + b"y\0"
    big_endian += np.array([7, 8], ">f8").tobytes()
    assert_array_equal(jid.read(io.BytesIO(big_endian), "y").y[:, 0], [7, 8])


def test_an_iddata_whose_inputs_are_not_held_says_what_a_model_needs():
    def read(*between):
        z = {"OutputData": np.ones((3, 1)), "InputData": np.eye(3, 2), "Ts": 0.5}
        z["InterSample"] = np.array(between, object)
        return jid.read(io.BytesIO(written(lambda file: scipy.io.savemat(file, {"z": z}))))

    assert read("zoh", "zoh").dt == 0.5
    for between in ("foh", "bl"):
        with pytest.warns(jid.FitWarning, match=f'InterSample {between}, zoh.*hold="linear"'):
            read("zoh", between)


def tar(file):
    with tarfile.open(fileobj=file, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"))


def database(file):
    connection = sqlite3.connect(":memory:")
    connection.execute("create table t (y)")
    file.write(connection.serialize())
    connection.close()


def netcdf(file):
    with scipy.io.netcdf_file(inner := io.BytesIO(), "w") as dataset:
        dataset.flush()
        file.write(inner.getvalue())


@pytest.mark.parametrize(
    ("kind", "write"),
    {
        "tar": tar,
        "SQLite": database,
        "NetCDF": netcdf,
        "Feather": pl.read_csv(RAW).write_ipc,
        "Avro": pl.DataFrame({"y": [1]}).write_avro,
        "Stata": pd.DataFrame({"y": [1.0]}).to_stata,
        "JSON": pl.read_csv(RAW).write_json,
        "pickle": lambda file: pickle.dump([1], file),
        "WAV": lambda file: scipy.io.wavfile.write(file, 8000, np.zeros(9)),
        "OpenDocument": lambda file: file.write(zipped({"META-INF/manifest.xml": ""})),
        "another method": lambda file: file.write(zipped({"a": RAW}, zipfile.ZIP_LZMA)),
        "own format": lambda file: file.write(bytes(range(256)) + b"\0\0x"),
    }.items(),
)
def test_a_sound_file_that_is_not_read_is_named(kind, write):
    with pytest.raises(jid.InputError, match=kind) as raised:
        check(io.BytesIO(written(write)))
    assert "damaged" not in str(raised.value)


@pytest.mark.parametrize("name", ["PAR1", "TDSm", "ABF2", "BZh9", "CDF", "MATLAB", "ORC", "ID3"])
def test_a_column_may_be_named_like_a_signature(name):
    assert_array_equal(jid.read(io.StringIO(f"{name}\n1\n2\n"), name).y[:, 0], [1, 2])


def test_a_table_may_follow_a_line_of_json():
    check(io.StringIO('{"rig": 2}\n' + TEXT))


def swelling(kind):
    """A file of under 30 kB that holds over 100 kB, in parts that are each less."""
    text, arrays = b"y\n" + b"0\n" * 10**5, {f"y{i}": np.zeros(5000) for i in range(5)}
    return {
        "gzip": lambda: gzip.compress(text),
        "bzip2": lambda: bz2.compress(text),
        "xz": lambda: lzma.compress(text),
        "zip": lambda: zipped({"a.csv": text}),
        "npz": lambda: written(lambda file: np.savez_compressed(file, **arrays)),
        "mat": lambda: written(lambda file: scipy.io.savemat(file, arrays, do_compression=True)),
        "xlsx": lambda: written(pd.DataFrame({"y": ["x" * 30_000 + x for x in "abcd"]}).to_excel),
    }[kind]()


@pytest.mark.parametrize("kind", ["gzip", "bzip2", "xz", "zip", "npz", "mat", "xlsx"])
def test_limits_hold_for_unpacked_data(kind, monkeypatch):
    content = swelling(kind)
    with monkeypatch.context() as patch:
        patch.setattr(limits, "FILE_BYTES", 10**5)
        with pytest.raises(jid.InputError, match=r"unpacks to.*the limit is 100,000"):
            jid.read(io.BytesIO(content), 0)
    monkeypatch.setattr(limits, "_cgroup_limits", lambda: [3 * 10**5])
    assert 3 * len(content) < limits.memory()
    with pytest.raises(jid.InputError, match="GB of memory, but this container"):
        jid.read(io.BytesIO(content), 0)


@pytest.mark.parametrize(
    ("groups", "stated"),
    [
        ("0::/", {"memory.max": 5000}),
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": 5000, "c/memory.max": 9}),
        ("3:cpu:/c\n4:memory:/a\n0::/", {"memory/a/memory.limit_in_bytes": 5000}),
        ("4:memory:/docker/7f", {"memory/memory.limit_in_bytes": 5000}),
    ],
)
def test_memory_is_the_least_that_a_control_group_allows(groups, stated, tmp_path, monkeypatch):
    for name, content in {"cgroup": groups, **stated}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(limits, "_PROCESS", tmp_path)
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    assert limits.memory() == 5000


def test_memory_is_what_ulimit_leaves(tmp_path, monkeypatch):
    before, limit = resource.getrlimit(resource.RLIMIT_AS), 2**46  # so high that it hinders nothing
    (tmp_path / "status").write_text(f"VmPeak:\t1 kB\nVmSize:\t{limit // 1024 - 10**5} kB\n")
    monkeypatch.setattr(limits, "_PROCESS", tmp_path)
    resource.setrlimit(resource.RLIMIT_AS, (limit, before[1]))
    try:
        with pytest.raises(jid.InputError, match=r"ulimit -v leaves this process 0\.10 GB"):
            limits.require_memory("This", 2e8, "")
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
