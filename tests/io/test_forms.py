"""One table in random combinations of forms reads back equal, and damage gives only InputError."""

import contextlib
import io
import random
from datetime import datetime, timedelta

import numpy as np
import pytest
import scipy.io
from openpyxl import Workbook

import jaxid as jid
from jaxid.cli.config import load_config
from jaxid.cli.inspection import inspect_file
from jaxid.io import delimited

NAMES = ["time", "Débit", "level"]
INSTRUMENTS = "numbered HOBO TOA5 Rigol LTspice monitor plotter plate quantities".split()  # noqa: SIM905


def written(seed, rows=None):
    """A file's bytes, the arguments that read it, and its times, input and output."""
    rng = random.Random(seed)
    pick, rows = rng.choice, rows or rng.randint(4, 30)
    t = np.cumsum([0, *rng.choices([1, 2, 45], k=rows - 1)])
    u, y = (np.round([rng.uniform(-50, 2000) for _ in t], 4) for _ in "uy")
    y[rng.sample(range(rows), 2)] = np.nan

    separator = pick([",", ", ", ";", "; ", "\t", " ", "   "])
    mark = "." if "," in separator else pick(".,")
    gap = pick(["NA", "NaN", "n/a", "null", "#N/A", "-"] + [""] * bool(separator.strip(" ")))
    quote = pick(["", "", '"'])
    stamp = pick(
        [None, None, "%H:%M:%S", "%Y-%m-%dT%H:%M:%S"]
        + ["%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p"] * (separator != " ")
    )
    start, form = datetime(2024, 3, 31, 23, 58, 30), pick(["{:.4f}", "{:.9e}"])

    def number(x):
        return gap if np.isnan(x) else form.format(x).replace(".", mark)

    ending = pick(["", separator])

    def line(cells):
        return separator.join(cells) + ending

    def clock(seconds):
        return (start + timedelta(seconds=int(seconds))).strftime(stamp) if stamp else str(seconds)

    body = [line([clock(a), number(b), number(c)]) for a, b, c in zip(t, u, y, strict=True)]
    for extra in ("", "# paused here, 2 s", line(["", "", ""])):
        if rng.random() < 0.25:
            body.insert(rng.randint(1, len(body) - 1), extra)
    header = line([quote + pick([name, name.upper(), f"{name} "]) + quote for name in NAMES])
    style = pick(["plain", "plain", "commented", "units", "none"])
    top = {
        "plain": [header],
        "commented": ["# " + header],
        "units": [header, line(["s", "L/min", "cm"])],
        "none": [],
    }[style]
    title = pick(
        [
            [],
            [],
            ["Tank trial 7, run of 2024-03-31", ""],
            ["% rig B", f"Operator{separator}JS", f"Rate{separator}10", ""],
        ]
    )
    footer = pick([[], [], ["", "End of data"], [""] * 3, ["# 30 rows"]])
    text = pick(["\n", "\r\n", "\r"]).join([*title, *top, *body, *footer])
    encoding = pick(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp850", "mac_roman"])
    if encoding in ("cp850", "mac_roman") and style == "none":
        encoding = "utf-8"
    columns = dict(
        zip(("time", "inputs", "outputs"), range(3) if style == "none" else NAMES, strict=True)
    )
    return text.encode(encoding), columns, (t, u, y), style


def logged(seed, rows=None):
    """As `written`, in the layouts of instruments."""
    rng = random.Random(seed)
    t, u, y = written(seed, rows)[2]
    style = INSTRUMENTS[seed % len(INSTRUMENTS)]
    start, stamp = datetime(2024, 3, 31, 23, 58, 30), "%Y-%m-%d %H:%M:%S"
    columns = dict(zip(("time", "inputs", "outputs"), NAMES, strict=True))
    separator, top, end = rng.choice(",;\t"), [], []
    if style == "numbered":
        mark = rng.choice(['"#"', "#"] if separator != "\t" else ['"#"'])
        top, row = [f"{mark},time,Débit,level,event"], "{n},{t},{u},{y},"
    elif style == "HOBO":
        separator, stamp, columns["time"] = ",", "%m/%d/%y %I:%M:%S %p", "Date Time"
        names = '"#","Date Time, GMT+01:00","Débit, L/min (LGR S/N: 7)","level, cm (LGR S/N: 7)"'
        top, row = ['"Plot Title: tank"', f'{names},"Stopped (LGR S/N: 7)"'], "{n},{at},{u},{y},"
    elif style == "TOA5":
        top = ['"TOA5","7","CR300"', '"time","RECORD","Débit","level"', '"TS","RN","","cm"']
        top, row = [*top, '"","","Avg","Smp"'], '"{at}",{n},{u},{y}'
    elif style == "Rigol":
        top = ["X,Débit,level,Start,Increment,", "Sequence,Volt,cm,-2.0e+00,5.0e-01"]
        separator, row = ",", "{sample},{u},{y},"
    elif style == "LTspice":
        top = ["time,Débit,level", "Step Information: R=1K  (Step: 1/1)"]
        separator, row = "\t", "{t},{u},{y}"
    elif style in ("monitor", "plotter"):
        stamp, columns["time"] = "%H:%M:%S.000", "stamp"
        top = ["23:58:29.000 -> Ready", *(["23:58:29.500 -> Débit,level"] * (style == "monitor"))]
        row = "{at} -> {u},{y}" if style == "monitor" else "{at} -> Débit:{u},level:{y}"
    elif style == "plate":
        top = ["Version,3.1,,,", "Date,05/20/2024,,,", ",,,,", "600,,,,", ",Time,Débit,level,A1"]
        row, end = ",{span},{u},{y},0.1", [",0:00:00,,,", ",,,,", "Results,,,,", ",A,0.3,0.2,Max V"]
    else:
        top, row = ["time,Débit,level"], rng.choice(["{t}", "{t} s"]) + ",{u} L/min,{y}{cm}"
    body = [
        row.format(
            n=n,
            t=a,
            sample=2 * a + 4,
            at=(start + timedelta(seconds=int(a))).strftime(stamp),
            span=f"{a // 3600}:{a // 60 % 60:02}:{a % 60:02}",
            u=b,
            y="NAN" if np.isnan(c) else c,
            cm="" if np.isnan(c) else " cm",
        )
        for n, (a, b, c) in enumerate(zip(t, u, y, strict=True), 1)
    ]
    text = rng.choice(["\n", "\r\n"]).join([*top, *body, *end, ""]).replace(",", separator)
    return text.encode(rng.choice(["utf-8", "utf-8-sig", "cp1252"])), columns, (t, u, y), style


def assert_inspected_alike(path, data):
    """The output that was read is a column that `inspect` shows, without knowing its name."""
    first = inspect_file(path, {}, len(data.y))[2]
    expected = ["missing" if np.isnan(y) else f"{y:.12g}" for y in np.ravel(data.y)]
    shown = zip(first.columns, zip(*first.rows, strict=True), strict=True)
    (name,) = (name for name, column in shown if list(column) == expected)
    assert name.casefold().startswith(data.outputs[0])


def assert_reads(path, columns, expected):
    data = jid.read(path, **columns)
    (data,) = data if isinstance(data, list) else [data]
    np.testing.assert_allclose([data.t, data.u[:, 0], data.y[:, 0]], expected, rtol=1e-15)
    return data


@pytest.mark.parametrize("many", [False, True], ids=["line by line", "by pandas"])
@pytest.mark.parametrize(("form", "count"), [(written, 600), (logged, 180)])
@pytest.mark.slow
def test_every_form_reads_back_equal(tmp_path, monkeypatch, many, form, count):
    monkeypatch.setattr(delimited, "_MANY_LINES", 100)
    monkeypatch.setattr(delimited, "SAMPLE", 60)
    for seed in range(count // 4 if many else count):
        content, columns, expected, style = form(seed, 120 if many else None)
        (tmp_path / "data").write_bytes(content)
        try:
            data = assert_reads(tmp_path / "data", columns, expected)
            assert_inspected_alike(tmp_path / "data", data)
        except Exception as error:
            error.add_note(f"seed {seed}: {content[:400]}")
            raise
        if style in ("units", "HOBO", "TOA5", "Rigol", "quantities"):
            assert dict(data.units)["level"] == "cm"


def binary_files():
    t, u, y = written(0)[2]
    book, (sheet, mat, npz) = Workbook(), (io.BytesIO() for _ in range(3))
    for row in [
        ["Tank trial"],
        [],
        NAMES,
        *zip(t.tolist(), u.tolist(), np.where(np.isnan(y), None, y), strict=True),
    ]:
        book.active.append([None, *row])
    book.save(sheet)
    scipy.io.savemat(mat, {"run": {"time": t, "Debit": u[:, None], "level": y, "note": "ok"}})
    np.savez(npz, time=t, Debit=u, level=y)
    names = ["Débit", "Debit", "Debit"]
    return [
        (file.getvalue(), {"time": "time", "inputs": name, "outputs": "level"})
        for file, name in zip((sheet, mat, npz), names, strict=True)
    ]


def test_binary_files_read_back_equal(tmp_path):
    for content, columns in binary_files():
        (tmp_path / "data").write_bytes(content)
        assert_reads(tmp_path / "data", columns, written(0)[2])


def mutated(content, rng):
    content = bytearray(content)
    for _ in range(rng.randint(1, 4)):
        place, kind = rng.randrange(len(content) + 1), rng.randrange(4)
        junk = rng.choice(
            [b'"', b"\n", b",", b"\0", b"\\", b"[", b"=", b"9" * 30, b"-", b":", rng.randbytes(1)]
        )
        end = [place, place + len(junk), place + rng.randint(1, 20), len(content)][kind]
        content[place:end] = junk if kind < 2 else b""
    return bytes(content)


def test_a_damaged_file_or_config_gives_nothing_worse_than_an_input_error(tmp_path, root):
    rng, refused = random.Random(0), 0
    files = [written(seed)[:2] for seed in range(60)] + binary_files() * 20
    files += [logged(seed)[:2] for seed in range(27)]
    for content, columns in files * 10:
        (tmp_path / "data").write_bytes(mutated(content, rng))
        refused += 1
        with contextlib.suppress(jid.InputError):
            jid.read(tmp_path / "data", **columns)
            refused -= 1
    assert 0 < refused < 10 * len(files)
    for path in sorted((root / "configs").glob("*.toml")) * 30:
        (tmp_path / "config.toml").write_bytes(mutated(path.read_bytes(), rng))
        with contextlib.suppress(jid.InputError):
            load_config(tmp_path / "config.toml")
