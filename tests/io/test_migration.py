import dataclasses
import json
import zipfile

import numpy as np
import pytest

import jaxid as jid
from jaxid.base.stored import STORABLE
from jaxid.io import chunks, migration
from jaxid.io.encoding import decode
from jaxid.io.migration import FORMAT, Step
from tests.io.stored_results import FOLDER


@dataclasses.dataclass
class Tank:
    level: float
    outlet: str = "open"


def test_steps_apply_in_order_and_only_to_earlier_files(monkeypatch):
    steps = {
        2: Step(renamed=(("Vat", "h", "height"),), dropped=(("Vat", "colour"),)),
        3: Step(
            classes=(("Vat", "Tank"),),
            renamed=(("Tank", "height", "level"), ("Other", "level", "depth")),
            added=(("Tank", "outlet", "shut"), ("Tank", "no_such_field", 1)),
        ),
    }
    monkeypatch.setattr(migration, "STEPS", steps)
    monkeypatch.setitem(STORABLE, "Tank", Tank)
    for written, name, fields, expected in [
        (1, "Vat", {"h": 2.0, "colour": "red"}, Tank(2.0, "shut")),
        (2, "Vat", {"height": 2.0}, Tank(2.0, "shut")),
        (3, "Tank", {"level": 2.0}, Tank(2.0, "open")),
    ]:
        assert decode({"class": name, "fields": fields}, [], written) == expected
    with pytest.raises(KeyError, match="colour"):
        decode({"class": "Vat", "fields": {"height": 2.0, "colour": "red"}}, [], 2)
    wanted = [("['a'].level", [], "float64")]
    assert chunks.arranged({"['a'].h": np.array([4.0])}, 1, wanted)[0] == 4


@pytest.mark.parametrize("name", ["Polynomial", "ARX", "ARMAX", "OE", "BJ", "StateSpace"])
def test_models_of_format_1_start_at_rest(name, monkeypatch):
    kind = dataclasses.make_dataclass(name, [("initial", str, "auto")])
    monkeypatch.setitem(STORABLE, name, kind)
    node = {"class": name, "fields": {}}
    assert [decode(node, [], written).initial for written in (1, 2)] == ["zero", "auto"]


def test_a_file_is_migrated_from_its_own_format(monkeypatch, tmp_path):
    step = Step(dropped=(("Fit", "outputs"),), added=(("Fit", "outputs", ("migrated",)),))
    monkeypatch.setitem(migration.STEPS, 2, step)
    fit = jid.load(FOLDER / "1" / "curve.jaxid")
    assert fit.outputs == ("migrated",)
    jid.save(dataclasses.replace(fit, outputs=("own",)), tmp_path / "fit")
    assert jid.load(tmp_path / "fit").outputs == ("own",)
    with zipfile.ZipFile(tmp_path / "fit") as archive:
        assert json.loads(archive.read("jaxid.json"))["format"] == FORMAT


def test_leaves_go_by_path_and_new_ones_get_the_value_of_their_migration():
    stored = {".b": np.array([1.0, 2]), ".gone": np.zeros(2), ".a": np.array([3.0, 4])}
    wanted = [(".a", [], "float64"), (".model._estimated", [], "int64"), (".b", [], "float64")]
    wanted += [("[0]._held", [], "bool"), ("._preceding", [1], "float64")]
    expected = [[3.0, 4], [0, 0], [1.0, 2], [False, False], [[np.nan], [np.nan]]]
    for column, values in zip(chunks.arranged(stored, 1, wanted), expected, strict=True):
        np.testing.assert_array_equal(column, np.array(values), strict=True)
    for written, leaf, message in [
        (1, (".novel", [], "float64"), "lack result.novel"),
        (2, (".model._estimated", [], "int64"), "lack result.model._estimated"),
        (1, (".a", [3], "float64"), r"float64\[\], not float64\[3\]"),
        (1, (".a", [], "float32"), "not float32"),
    ]:
        with pytest.raises(LookupError, match=message):
            chunks.arranged(stored, written, [leaf])


@pytest.mark.parametrize("expected", [[9, 7, 6, 5, 5, 5], [9, 7, 6, 5], [9, 5]])
def test_a_history_takes_another_iteration_limit(expected):
    losses, limit = np.array([[9, 7, 6, 5]]), len(expected)
    stored = {".history.padded": losses, ".history.padded_path": losses[..., None]}
    wanted = [(path, [limit, *x.shape[2:]], "int64") for path, x in stored.items()]
    for column in chunks.arranged(stored, 1, wanted):
        assert column.ravel().tolist() == expected
