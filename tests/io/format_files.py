"""Small simulated files, written by each format's library or from its specification."""

import io
import warnings
from pathlib import Path

import edfio
import h5py
import nptdms
import numpy as np
import pandas as pd

with warnings.catch_warnings(action="ignore"):  # of what pandas 3.1 has deprecated
    import wfdb

LEVEL = np.array([1.5, -2.0, 4.25, 0.0, 3.0, 7.5, -1.25, 2.0])
FLOW = np.array([10.0, 30.0, 20.0, 50.0, 40.0, 0.0, 60.0, 70.0])
SLOW = np.array([36.5, 37.25])


def edf(*, physical_max=100, records=2, onsets=None):
    """From the specification: two records of 0.5 s. `level` has 4 samples in each, `slow` 1."""
    signals = [
        ("level", "", "µV", -50, physical_max, -200, 400, "", 4, ""),
        ("flow", "", "L/min", 100, 0, -1000, 0, "", 4, ""),  # inverted
        ("slow", "", "degC", 30, 40, 0, 40, "", 1, ""),
    ]
    if onsets:
        signals.append(("EDF Annotations", "", "", -1, 1, -32768, 32767, "", 8, ""))
    count, variant = len(signals), "EDF+D" if onsets else ""
    head = "0", "X", "X", "02.03.24", "10.11.12", 256 * (count + 1), variant, records, 0.5, count
    fields = list(zip(head, (8, 80, 80, 8, 8, 8, 44, 8, 8, 4), strict=True))
    for i, width in enumerate((16, 80, 8, 8, 8, 8, 8, 80, 8, 32)):
        fields += [(signal[i], width) for signal in signals]
    content = "".join(str(value).ljust(width) for value, width in fields).encode("latin-1")
    counts = [x.reshape(2, -1) for x in (4 * LEVEL, -10 * FLOW, 4 * (SLOW - 30))]
    for i, record in enumerate(np.hstack(counts)):
        content += record.astype("<i2").tobytes()
        content += f"+{onsets[i]}\x14\x14".encode().ljust(16, b"\0") if onsets else b""
    return content


def bdf():
    signal = edfio.BdfSignal(
        LEVEL, 8, label="level", physical_range=(-8, 8), digital_range=(-(2**22), 2**22)
    )
    file = io.BytesIO()
    edfio.Bdf([signal]).write(file)
    return file.getvalue()


def tdms(**changes):
    """Two segments. `changes` are to the properties of `flow`, which is stored as counts."""
    timed = {"wf_increment": 0.125, "wf_start_time": np.datetime64("2024-03-02T10:00:00")}
    scaled = {
        "NI_Number_Of_Scales": 1,
        "NI_Scale[0]_Scale_Type": "Linear",
        "NI_Scale[0]_Linear_Slope": 10.0,
        "NI_Scale[0]_Linear_Y_Intercept": -20.0,
    }
    channels = {
        "level": (LEVEL, timed | {"unit_string": "µV"}),
        "flow": ((FLOW / 10 + 2).astype("i2"), timed | scaled | changes),
        "slow": (SLOW, timed | {"wf_increment": 0.5}),
    }
    file = io.BytesIO()
    with nptdms.TdmsWriter(file) as writer:
        for half in (0, 1):
            writer.write_segment(
                [
                    nptdms.ChannelObject("rig", name, np.split(values, 2)[half], properties)
                    for name, (values, properties) in channels.items()
                ]
            )
    return file.getvalue()


def record(folder, name="rec"):
    """A WFDB record of two frames a second."""
    with warnings.catch_warnings(action="ignore"):
        wfdb.wrsamp(
            name,
            fs=2,
            units=["uV", "L/min", "degC"],
            sig_name=["level", "flow", "slow"],
            e_p_signal=[LEVEL, FLOW, SLOW],
            samps_per_frame=[4, 4, 1],
            fmt=["212"] * 3,
            adc_gain=[4.0, 2.0, 8.0],
            baseline=[5, -7, 0],
            write_dir=str(folder),
        )
    return Path(folder, f"{name}.hea")


def hdf5(fill=None, **options):
    def usual(file):
        rig = file.create_group("rig")
        rig.attrs["sampling_rate"] = 8
        rig.create_dataset("level", data=LEVEL, compression="gzip").attrs["units"] = "µV"
        rig["flow"] = (FLOW / 10 + 2).astype(">i2")
        rig["flow"].attrs.update(scale_factor=10.0, add_offset=-20.0)
        rig["slow"] = SLOW
        rig["slow"].attrs["Fs"] = 2.0

    content = io.BytesIO()
    with h5py.File(content, "w", **options) as file:
        (fill or usual)(file)
    return content.getvalue()


def mat73(**variables):
    """In MATLAB's layout: a dict is a struct, a list a cell array, and a tuple a struct array."""

    def references(group, name, values):
        store = group.file.require_group("#refs#")
        items = [[put(store, str(len(store)), value).ref] for value in values]
        return group.create_dataset(name, data=items, dtype=h5py.ref_dtype)

    def put(group, name, value):
        if isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for field, entry in value.items():
                put(item, field, entry)
        elif isinstance(value, tuple):
            item, kind = group.create_group(name), "struct"
            for field in value[0]:
                references(item, field, [entry[field] for entry in value])
        elif isinstance(value, list):
            item, kind = references(group, name, value), "cell"
        elif isinstance(value, str):
            codes = np.frombuffer(value.encode("utf-16-le"), "<u2")[:, None]
            item, kind = group.create_dataset(name, data=codes), "char"
        elif np.size(value):
            item, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        else:
            item, kind = group.create_dataset(name, data=np.zeros(2, "u8")), "double"
            item.attrs["MATLAB_empty"] = np.uint8(1)
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    content = hdf5(lambda file: [put(file, *x) for x in variables.items()], userblock_size=512)
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + content[128:]


def parquet():
    index = pd.date_range("2024-03-02", periods=8, freq="125ms", tz="CET", name="when")
    return pd.DataFrame({"level": LEVEL, "flow": FLOW, "run": [*"aaaaabbb"]}, index).to_parquet()
