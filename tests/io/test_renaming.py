import numpy as np
import pytest

import jaxid as jid

INSULIN = jid.datasets.path("insulin")


@pytest.mark.parametrize("unit_of", ["y", "level"])
def test_a_renamed_channel_keeps_its_values_and_its_unit(unit_of):
    data = jid.read(INSULIN, "y", "u", "t", rename={"y": "level"}, units={unit_of: "cm"})
    plain = jid.datasets.load("insulin")
    assert (data.outputs, data.inputs, data.units) == (("level",), ("u",), (("level", "cm"),))
    assert plain.outputs == ("y",)
    np.testing.assert_array_equal(data.y, plain.y)


def test_every_record_is_renamed_and_names_may_swap(tmp_path):
    (path := tmp_path / "runs.csv").write_text("run,a (V),b (A)\n1,1,2\n1,3,4\n2,5,6\n2,7,8\n")
    for record in jid.read(path, "a", "b", record="run", rename={"a": "b", "b": "a"}):
        assert (record.outputs, dict(record.units)) == (("b",), {"b": "V", "a": "A"})
    subjects = jid.read(jid.datasets.path("oral_doses"), layout="nonmem", rename={"DV": "drug"})
    assert {subject.outputs for subject in subjects} == {("drug",)}


@pytest.mark.parametrize("unit_of", ["DV", "drug"])
def test_an_event_table_in_lower_case_takes_the_same_names_and_units(unit_of, tmp_path):
    (path := tmp_path / "events.csv").write_text("id,time,amt,dv\n1,0,100,.\n1,2,.,3.5\n")
    (subject,) = jid.read(path, layout="nonmem", rename={"DV": "drug"}, units={unit_of: "mg/L"})
    assert (subject.outputs, subject.units) == (("drug",), (("drug", "mg/L"),))


@pytest.mark.parametrize(
    ("rename", "message"),
    [
        ({"t": "minutes"}, "A name in rename"),
        ({"y": "u"}, "is taken"),
        ({"y": "time"}, "is taken"),
        ({"y": " "}, "maps names"),
        (["level"], "maps names"),
    ],
)
def test_a_bad_name_is_refused(rename, message):
    with pytest.raises(jid.InputError, match=message):
        jid.read(INSULIN, "y", "u", "t", rename=rename)
