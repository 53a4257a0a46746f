"""What a cell stores, in workbooks whose XML is edited to be as other programs write it."""

import re
import zipfile
from datetime import datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from openpyxl import Workbook
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH

import jaxid as jid


@pytest.fixture
def book(tmp_path):
    def write(rows, edit=str, times=None, epoch=WINDOWS_EPOCH):
        workbook, path = Workbook(), tmp_path / "book.xlsx"
        workbook.epoch = epoch
        for row in [["t", "y"], *rows]:
            workbook.active.append(row)
        for cell in workbook.active["A"][1:] if times else ():
            cell.number_format = times
        workbook.save(path)
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name).decode() for name in archive.namelist()}
        with zipfile.ZipFile(path, "w") as archive:
            for name, text in parts.items():
                archive.writestr(name, edit(text))
        return path

    return write


def with_cell(xml, recalculate=False):
    def edit(text):
        text = text if recalculate else text.replace('fullCalcOnLoad="1"', "")
        return re.sub(r'<c r="B3".*?</c>', f'<c r="B3"{xml}</c>', text)

    return edit


@pytest.mark.parametrize(
    ("xml", "value"),
    [
        (' t="str"><f>IF(A3=1,"",A3*2)</f><v></v>', np.nan),
        (' t="str"><f>IF(A3=0,2,"")</f><v/>', np.nan),
        ('><f>IFERROR(A3*7,"")</f><v>7</v>', 7),
        ("><f>A3-1</f><v>0</v>", 0),
    ],
)
def test_a_formula_gives_its_stored_value(book, xml, value):
    path = book([[0, 2], [1, 9], [2, 6]], with_cell(xml))
    assert_array_equal(jid.read(path, "y").y[:, 0], [2, value, 6])


@pytest.mark.parametrize("xml", ['><f>IFERROR(A3*2,"")</f><v/>', "><f>A3*2</f><v>0</v>"])
def test_a_formula_that_was_never_calculated_is_no_gap_and_no_zero(book, xml):
    with pytest.raises(jid.InputError, match=r"row 3.*never calculated"):
        jid.read(book([[0, 2], [1, 9], [2, 6]], with_cell(xml, recalculate=True)), "y")


def test_strict_open_xml(book):
    def strict(text):
        usual = r"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006"
        text = text.replace("<workbook ", '<workbook conformance="strict" ')
        return re.sub(usual, r"purl.oclc.org/ooxml/\1", text)

    data = jid.read(book([[0.25, 2], [1.5, 9]], strict, "h:mm"), "y", time="t", time_unit="h")
    assert (data.t.tolist(), data.y[:, 0].tolist()) == ([0, 30], [2, 9])


@pytest.mark.parametrize("epoch", [WINDOWS_EPOCH, MAC_EPOCH])
@pytest.mark.parametrize(
    ("form", "first", "step"),
    [
        ("h:mm:ss", 0, 18 * 3600),
        ("h:mm:ss", 0, 30 * 86400),
        ("[h]:mm:ss", 0, 18 * 3600),
        ("h:mm:ss", 45000.5, 18 * 3600),
        ("yyyy-mm-dd hh:mm:ss.000", 45000.5, 0.0025),
        ("mm:ss.000", 0.5, 1 / 8000),
    ],
)
def test_times_keep_their_spacing(book, epoch, form, first, step):
    rows = [[float(f"{first + i * step / 86400:.15g}"), i] for i in range(5)]
    data = jid.read(book(rows, times=form, epoch=epoch), "y", time="t")
    assert_allclose(data.t, step * np.arange(5), rtol=1e-12)


@pytest.mark.parametrize("epoch", [WINDOWS_EPOCH, MAC_EPOCH])
def test_dates_count_from_the_workbooks_epoch(book, epoch):
    dates = [datetime(2024, 2, 28, 6), datetime(2024, 3, 1)]
    data = jid.read(book([[x, 1] for x in dates], epoch=epoch), "y", time="t")
    assert data.dates.tolist() == dates


def test_a_column_that_was_filled_by_adding_a_second_stays_even(book):
    serials = np.cumsum([45000.5, *[1 / 86400] * 300])
    data = jid.read(book([[x, 1] for x in serials.tolist()], times="hh:mm:ss"), "y", time="t")
    assert_array_equal(data.t, np.arange(301))


def test_cells_that_carry_their_unit(book):
    data = jid.read(book([["0 h", "1.5 mg"], ["2 h", "3 mg"]]), "y", time="t")
    assert (data.t.tolist(), data.y[:, 0].tolist()) == ([0, 2], [1.5, 3])
    assert dict(data.units) == {"time": "h", "y": "mg"}
