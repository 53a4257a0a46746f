"""Printing and piping where standard output is not UTF-8."""

import io
import os
import subprocess
import sys
from contextlib import redirect_stdout
from dataclasses import replace

import jax
import numpy as np
import pytest
from typer.testing import CliRunner

import jaxid as jid
from jaxid.base.node import replaced
from jaxid.base.table import Table
from jaxid.cli import main, terminal
from tests.io.stored_results import FOLDER, SERIES

TABLE = Table(
    ["name", "x", "x ±"], [["ΔT", 1.5, 0.25], ["温", 2.0, None]], ["1 − 0.5 q⁻¹ + s² → λ"]
)


def printed(encoding, *things, show=print):
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)) as stream:
        show(*things)
    return stream.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize(
    ("encoding", "lines"),
    [
        (
            "ascii",
            ["DeltaT  1.50 +/- 0.25", "\\u6e29              2", "1 - 0.5 q^-1 + s^2 -> lambda"],
        ),
        ("cp1252", ["DeltaT  1.50 ± 0.25", "\\u6e29            2", "1 - 0.5 q^-1 + s² -> lambda"]),
        ("utf-8", ["ΔT    1.50 ± 0.25", "温               2", "1 − 0.5 q⁻¹ + s² → λ"]),
    ],
)
def test_a_table_spells_what_the_code_page_lacks_and_stays_aligned(encoding, lines):
    for show in (print, lambda table: print(f"{table}"), lambda table: print(repr(table))):
        assert [*filter(None, printed(encoding, TABLE, show=show).splitlines()[1:])] == lines
    drawn = printed(encoding, TABLE, show=terminal.show)
    assert all(word in drawn for line in lines for word in line.split())
    assert "ΔT" in TABLE and "ΔT" in TABLE._repr_html_()


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp437"])
def test_results_print_whole(encoding):
    for name in ("output_error", "arima", "curve", "selection", "order_search", "study"):
        result = jid.load(FOLDER / "2" / f"{name}.jaxid")
        text = printed(encoding, result)
        assert "?" not in text and "\\" not in text
        assert len(text.splitlines()) == len(result.summary().splitlines())
    assert "q^-1" in printed(encoding, jid.load(FOLDER / "2" / "output_error.jaxid"))


def test_a_message_and_a_batch_print_with_the_users_names():
    fit = jid.load(FOLDER / "2" / "curve.jaxid")
    space = jid.extend.ParameterSpace({"Δ": np.ones(len(fit.names))})
    fit = replace(fit, model=replaced(fit.model, space=space), on_bound=np.ones_like(fit.on_bound))
    assert "Δ[0]" in fit.message and "Delta[0]" in printed("cp1252", fit.message)
    assert "Delta[0]" in printed("cp1252", jax.tree.map(lambda x: np.stack([x, x]), fit))


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_a_piped_csv_is_the_file(encoding, tmp_path):
    fit = replace(jid.load(FOLDER / "2" / "output_error.jaxid"), outputs=("ΔT",))
    jid.save(fit, tmp_path / "fit")
    columns = np.column_stack([SERIES.t, SERIES.u, SERIES.y])
    np.savetxt(
        tmp_path / "a.csv", columns, "%g", ",", header="t,u,ΔT", comments="", encoding="utf8"
    )
    words = ["predict", str(tmp_path / "fit"), str(tmp_path / "a.csv"), "--initial", "model"]
    runner = CliRunner(charset=encoding)
    piped = runner.invoke(main.app, words, catch_exceptions=False).stdout_bytes
    runner.invoke(main.app, [*words, "--out", str(tmp_path / "b.csv")])
    assert "ΔT" in piped.decode().splitlines()[0] and piped == (tmp_path / "b.csv").read_bytes()
    assert "DeltaT" in runner.invoke(main.app, ["inspect", str(tmp_path / "a.csv")]).stdout


def test_a_folder_whose_name_is_too_long_is_bad_input(tmp_path):
    ran = CliRunner().invoke(main.app, ["init", "insulin", str(tmp_path / ("测" * 90))])
    assert ran.exit_code == 2 and "too long" in ran.output


@pytest.mark.slow
def test_a_run_in_an_ascii_locale_keeps_its_symbols_in_the_files(tmp_path, root):
    config = tmp_path / ("测" * 75 + ".toml")
    config.write_text("[data]\npath = 'a.csv'\noutputs = 'ΔT'\ninputs = 'u'\n", "utf-8")
    columns = np.column_stack([SERIES.u, SERIES.y])
    np.savetxt(tmp_path / "a.csv", columns, "%g", ",", header="u,ΔT", comments="", encoding="utf8")
    command = [sys.executable, "-c", "from jaxid.cli.main import launch; launch()", "run", config]
    for setting in ("kind=arx", "na=1", "nb=2"):
        command += ["--set", f"model.{setting}"]
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "PYTHONPATH": str(root)}
    ran = subprocess.run(command, cwd=tmp_path, env=os.environ | locale, capture_output=True)
    assert ran.returncode == 0, ran.stderr
    assert "q^-1" in ran.stdout.decode("ascii") and b"DeltaT" in ran.stdout
    page = (tmp_path / "results" / config.stem / "report.html").read_text("utf-8")
    assert "q⁻¹" in page and "ΔT" in page and config.stem in page
