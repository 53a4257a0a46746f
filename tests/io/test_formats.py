"""The formats of the `formats` extra. Every file is simulated, but for one that MATLAB wrote."""

import io
import random
import subprocess
import sys
import warnings
from decimal import Decimal
from pathlib import Path

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import jaxid as jid
from jaxid.base import limits
from jaxid.cli.inspection import inspect_file
from jaxid.io import hdf5
from tests.io import format_files as files
from tests.io.format_files import FLOW, LEVEL, SLOW
from tests.io.test_forms import mutated

WRITERS = {
    "EDF": files.edf,
    "TDMS": files.tdms,
    "HDF5": files.hdf5,
    "MATLAB": lambda: files.mat73(run={"level": LEVEL, "notes": ["a", FLOW]}),
    "Parquet": files.parquet,
}


def read(content, *columns, **options):
    return jid.read(io.BytesIO(content), *columns, **options)


def saved(kind, folder):
    if kind == "WFDB":
        return files.record(folder)
    (folder / "file").write_bytes(WRITERS[kind]())
    return folder / "file"


def parquet_of(table, **options):
    file = io.BytesIO()
    pq.write_table(pa.table(table), file, **options)
    return file.getvalue()


@pytest.mark.parametrize("kind", ["EDF", "TDMS", "HDF5", "WFDB"])
def test_channels_come_in_physical_units_at_their_own_rates(kind, tmp_path):
    path = saved(kind, tmp_path)
    fast, slow = jid.read(path, "level", "flow"), jid.read(path, "slow")
    assert_allclose(np.column_stack([fast.t, fast.y, fast.u]).T, [np.arange(8) / 8, LEVEL, FLOW])
    assert_allclose(np.column_stack([slow.t, slow.y]).T, [[0, 0.5], SLOW])
    assert dict(fast.units)["level"] == ("uV" if kind == "WFDB" else "µV")
    assert dict(fast.units)["time"] == "s"
    with pytest.raises(jid.InputError, match=r"8 rows at 8 Hz.*2 rows at 2 Hz.*resample"):
        jid.read(path, "level", "slow")
    shown = str(inspect_file(path, {}, 2)[0])
    assert kind in shown and "8 Hz" in shown and "2 Hz" in shown


@pytest.mark.parametrize(
    ("changes", "times"),
    [
        ({"wf_increment": 0.25}, [0, 0.25]),
        ({"wf_start_offset": 0.5}, [0.5, 0.625]),
        ({"wf_start_time": np.datetime64("2024-03-02T10:00:03")}, [3, 3.125]),
    ],
)
def test_channels_of_one_length_are_not_paired_across_clocks(changes, times):
    content = files.tdms(**changes)
    assert_allclose(read(content, "flow").t[:2], times)
    for arguments in ({"inputs": "level"}, {"inputs": 0, "dt": 1}, {"time": "time 1"}):
        with pytest.raises(jid.InputError, match="not sampled together"):
            read(content, "flow", **arguments)


def test_tdms_that_is_cut_or_has_an_unknown_scale_says_so(capfd):
    with pytest.warns(jid.FitWarning, match="may lack its last rows"):
        data = read(files.tdms()[:-20], "level", sheet="rig")
    assert_array_equal(data.y[:, 0], LEVEL[:7])
    content = files.tdms(**{"NI_Scale[0]_Scale_Type": "Reciprocal"})
    with pytest.raises(jid.InputError, match=r"kinds of scale.*'rig.flow'\.$"):
        read(content, "flow")
    with pytest.raises(jid.InputError, match="number of scales"):
        read(files.tdms(NI_Number_Of_Scales=10**6), "flow")
    assert not capfd.readouterr().err


def test_variants_of_edf():
    for content in (files.bdf(), files.edf(records=-1), files.edf(onsets=[0, 0.5])):
        data = read(content, "level")
        assert_allclose(np.column_stack([data.t, data.y]).T, [np.arange(8) / 8, LEVEL])
    for content, message in {
        files.edf(onsets=[0, 7]): "with interruptions",
        files.edf(physical_max=-50): "no scale for 'level'",
        files.edf()[:-3]: "cut short.*2 data records, and has 1",
    }.items():
        with pytest.raises(jid.InputError, match=message):
            read(content, "level")


def test_a_wfdb_record_from_its_specification(tmp_path):
    folder = tmp_path / "a::b [1]*"  # which fsspec would take for an address and a pattern
    folder.mkdir()
    header = "# note\n7 1 250 3\n7.dat 16 200(100)/µV 12 0 0 0 0 lead II\n"
    (folder / "7.hea").write_bytes(header.encode())
    np.array([300, -32768, 0], "<i2").tofile(folder / "7.dat")
    for name in ("7", "7.hea", "7.dat"):
        data = jid.read(folder / name, "lead II")
        assert_array_equal(data.y[:, 0], [1, np.nan, -0.5])
        assert data.dt == pytest.approx(0.004) and dict(data.units)["lead II"] == "uV"
    (folder / "all.hea").write_text("all/2 1 250 6\n7 3\n7 3\n")
    assert_array_equal(jid.read(folder / "all.hea", 0).y[:, 0], [1, np.nan, -0.5] * 2)
    (folder / "7.csv").write_text("y\n8\n9\n")
    assert_array_equal(jid.read(folder / "7.csv", "y").y[:, 0], [8, 9])
    with (folder / "7.hea").open() as file, pytest.raises(jid.InputError, match="Give its path"):
        jid.read(file, 0)


def test_a_wfdb_header_reaches_nothing_outside_its_folder(tmp_path):
    outside, folder = files.record(tmp_path).with_suffix(".dat"), tmp_path / "inner"
    folder.mkdir()
    (folder / "link.dat").symlink_to(outside)
    names = ["../rec.dat", outside, outside.as_uri(), "link.dat"]
    for header in [*(f"r 1 2 2\n{name} 16\n" for name in names), "r/1 3 2 2\n../rec 2\n"]:
        (folder / "r.hea").write_text(header)
        with pytest.raises(jid.InputError, match="not a plain file of its own folder"):
            jid.read(folder / "r.hea", 0)


def test_hdf5_follows_nothing_to_another_file(tmp_path):
    other, counts = str(saved("HDF5", tmp_path)), tmp_path / "counts"
    LEVEL.tofile(counts)
    with h5py.File(tmp_path / "links.h5", "w") as file:
        file["outer"] = h5py.ExternalLink(other, "/rig")
        file["soft"] = h5py.SoftLink("/outer/level")
        file.create_dataset("stored", (8,), float, external=[(str(counts), 0, 64)])
        layout = h5py.VirtualLayout((8,), float)
        layout[:] = h5py.VirtualSource(other, "rig/level", (8,))
        file.create_virtual_dataset("virtual", layout)
        file["loop"] = file["/"]
    with pytest.raises(jid.InputError, match="so not 'loop', 'outer', 'soft', 'stored', 'virtual'"):
        jid.read(tmp_path / "links.h5", "stored")


def test_hdf5_tables_matrices_and_conventions():
    def fill(file):
        file["a/cube"], file["a/empty"], file["a/label"] = np.ones((2, 2, 2)), [], [*"xxxxxyyy"]
        file["a/m"] = np.array([LEVEL, FLOW])
        file["a/table"] = np.rec.fromarrays([np.arange(8) * 3, LEVEL], names="t,y")
        file["a/z"] = np.array([1, -999, *range(6)], "i2")
        file["a/z"].attrs.update(_FillValue=np.int16(-999), units=np.bytes_("K"))
        file["nwb/data"] = np.array([[1, 2], [3, 4], [5, 6]], "i2")
        file["nwb/data"].attrs.update(conversion=0.5, offset=0.0, unit="volts")
        file["nwb/channel_conversion"], file["nwb/starting_time"] = [1.0, 10.0], 4.0
        file["nwb/starting_time"].attrs["rate"] = 2.0

    content = files.hdf5(fill)
    x, y = read(content, ["y", "z"], "m", "t", record="label", sheet="/a")
    assert_array_equal(np.column_stack([y.t, y.u]).T, [[15, 18, 21], LEVEL[5:], FLOW[5:]])
    assert_array_equal(x.y[:2], [[1.5, 1], [-2, np.nan]])
    assert x.units == (("z", "K"),)
    data = read(content, "nwb.data")
    assert_array_equal(
        np.column_stack([data.t, data.y]), [[4, 0.5, 10], [4.5, 1.5, 20], [5, 2.5, 30]]
    )


def test_an_hdf5_filter_that_is_absent_is_named():
    def fill(file):
        blosc = {"compression": 32001, "allow_unknown_filter": True}
        file.create_dataset("y", (8,), float, **blosc).id.write_direct_chunk((0,), b"packed")

    with pytest.raises(jid.InputError, match=r"lacks the compression.*'y'"):
        read(files.hdf5(fill), "y")


def test_mat_73_reads_as_an_older_file_does():
    square = LEVEL[:4].reshape(2, 2)
    runs = {"y": LEVEL}, {"y": FLOW}
    content = files.mat73(s={"M": square, "name": ["a", "µ"], "none": []}, runs=runs)
    data = read(content, "M", groups="name")
    assert_array_equal(data.y, square)
    assert "µ" in str(data.levels)
    assert_array_equal(read(content, ["runs(2).y", "runs(1).y"]).y.T, [FLOW, LEVEL])
    z = {"OutputData": [LEVEL[:, None]], "InputData": [FLOW[:, None]], "Ts": [0.5]}
    data = read(files.mat73(z=z | {"OutputName": ["level"], "Tstart": [np.zeros(0)]}))
    assert (data.outputs, data.dt, data.t[0]) == (("level",), 0.5, 0.5)
    assert_array_equal(np.hstack([data.y, data.u]).T, [LEVEL, FLOW])


def test_an_hdf5_file_that_matlab_wrote():
    path = Path(scipy.io.matlab.__file__).parent / "tests" / "data" / "testhdf5_7.4_GLNX86.mat"
    assert_allclose(jid.read(path, "testdouble").y[:, 0], np.arange(9) * np.pi / 4)


def test_parquet():
    a, b = read(files.parquet(), "level", "flow", "when", record="run")
    assert_array_equal(np.column_stack([b.t, b.y, b.u]).T, [[0, 0.125, 0.25], LEVEL[5:], FLOW[5:]])
    assert (a.name, a.dates[0]) == ("a", np.datetime64("2024-03-02"))
    table = {"n": [1, None], "d": [Decimal("1.234"), None], "s": [{"x": 1}, {"x": 2}]}
    content = parquet_of(table | {"list": [[1], [2, 3]]})
    assert_array_equal(read(content, ["n", "d", "s.x"]).y, [[1, 1.234, 1], [np.nan, np.nan, 2]])
    with pytest.raises(jid.InputError, match="not read, so not 'list'"):
        read(content, "list")
    encoded = {"use_dictionary": False, "column_encoding": {"id": "DELTA_BYTE_ARRAY"}}
    content = parquet_of({"id": ["a"] * 5000 + ["b"], "y": np.arange(5001)}, **encoded)
    assert [x.y.sum() for x in read(content, "y", record="id")] == [5000 * 4999 / 2, 5000]
    pq.read_metadata(io.BytesIO(content)).write_metadata_file(listing := io.BytesIO())
    with pytest.raises(jid.InputError, match="only lists other"):
        read(listing.getvalue(), "y")


def test_limits_hold_for_what_a_small_file_unpacks_to(tmp_path, monkeypatch):
    zeros = np.zeros(10**5)
    (tmp_path / "r.hea").write_text("r 1 250 100000\n~ 0\n")
    sources = [
        io.BytesIO(parquet_of({"y": zeros})),
        io.BytesIO(parquet_of({"y": ["x" * 1000] * 200})),
        io.BytesIO(
            files.hdf5(lambda file: file.create_dataset("y", (10**13,), float, chunks=(9,)))
        ),
        tmp_path / "r.hea",
    ]
    monkeypatch.setattr(limits, "FILE_BYTES", 10**5)
    for source in sources:
        with pytest.raises(jid.InputError, match=r"unpacks to.*the limit is 100,000"):
            jid.read(source, 0)


@pytest.mark.parametrize(
    ("kind", "module"),
    list(
        zip([*WRITERS, "WFDB"], ["edfio", "nptdms", "h5py", "h5py", "pyarrow", "wfdb"], strict=True)
    ),
)
def test_without_the_extra_the_format_and_the_command_are_named(
    kind, module, tmp_path, monkeypatch
):
    path = saved(kind, tmp_path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(jid.InputError, match=rf' is .*{kind[:3]}.*pip install "\.\[formats\]"'):
        jid.read(path, "level")


@pytest.mark.slow
def test_importing_loads_none_of_the_libraries():
    names = "{'edfio', 'h5py', 'nptdms', 'pyarrow', 'wfdb'}"
    code = f"import sys, jaxid; jaxid.read; print({names} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.slow
def test_a_heap_on_which_hdf5_loops_for_ever_is_refused(monkeypatch):
    content = bytearray(files.hdf5())
    first_object = content.index(b"GCOL") + 16
    content[first_object : first_object + 16] = bytes(16)  # free space of no size
    monkeypatch.setattr(hdf5, "_PATIENCE", 2.0)
    with pytest.raises(jid.InputError, match="damaged"):
        read(bytes(content), "level")


def overwritten(content, rng):
    """Unlike most of `mutated`'s changes, these leave a binary file's offsets valid."""
    content = bytearray(content)
    places = [i for i in range(len(content)) if any(content[max(i - 3, 0) : i + 1])]
    for place in rng.sample(places, rng.randint(1, 3)):
        content[place] = rng.choice([0, 1, 57, 127, 255, rng.randrange(256)])
    return bytes(content)


def sweep(kind, folder, count, seed=0):
    """How many of these mutations were refused."""
    rng, path, refused = random.Random(seed), saved(kind, folder), 0
    sound = {file: file.read_bytes() for file in sorted(folder.iterdir())}
    for _ in range(count):
        file = rng.choice(list(sound))
        file.write_bytes(rng.choice([mutated, overwritten, overwritten])(sound[file], rng))
        try:
            with warnings.catch_warnings(action="ignore", category=jid.FitWarning):
                jid.read(path, "level")
        except jid.InputError:
            refused += 1
        file.write_bytes(sound[file])
    return refused


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*WRITERS, "WFDB"])
def test_a_mutated_file_gives_nothing_worse_than_an_input_error(kind, tmp_path):
    count = 20 if kind in ("HDF5", "MATLAB") else 300  # each of those starts a process
    assert 0 < sweep(kind, tmp_path, count) < count
