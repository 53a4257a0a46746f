"""Edited files are refused as they load, and sound ones never are."""

import json
import shutil
import zipfile
from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxid as jid
from jaxid.base.node import replaced
from jaxid.estimate.history import History
from jaxid.io.archive import archive_bytes
from jaxid.io.writing import add_arrays, npz_bytes
from tests.io.stored_results import COUNTS, FOLDER, SERIES


def edited(name, place, value, target):
    """A copy of a stored file with another value for the field at `place`."""
    with zipfile.ZipFile(FOLDER / "2" / f"{name}.jaxid") as source:
        files = {entry: source.read(entry) for entry in source.namelist()}
    index = json.loads(files.pop("jaxid.json"))
    node, (*owners, field) = index["result"], place.split(".")
    for owner in owners:
        node = node["fields"][owner]
    with zipfile.ZipFile(target, "w") as archive:
        if isinstance(value, np.ndarray):
            add_arrays(archive, {str(len(files)): value})
            value = {"numpy": len(files)}
        node["fields"][field] = value
        for entry, content in (files | {"jaxid.json": json.dumps(index)}).items():
            archive.writestr(entry, content)
    return target


@pytest.mark.parametrize(
    ("name", "place", "value", "cause"),
    [
        ("curve", "model", None, "result.model is null"),
        ("curve", "model", "ARX", "result.model must be a Model, not str"),
        ("curve", "method", None, "result.method is null"),
        ("curve", "history", 3, "result.history must be a History, not int"),
        ("curve", "estimates", np.ones((3, 1)), r"estimates has shape \(3, 1\).* \(k,\)"),
        ("curve", "estimates", np.ones(7), r"covariance has shape \(3, 3\).* \(7, 7\)"),
        ("curve", "estimates", np.array(list("abc")), "estimates must be an array of numbers"),
        ("curve", "uncertainty.covariance", np.ones((3, 2)), r"\(3, 2\).* \(3, 3\)"),
        ("curve", "on_bound", np.ones(2, bool), r"on_bound has shape \(2,\).* \(3,\)"),
        ("curve", "n_obs", np.ones(2, int), r"n_obs has shape \(2,\).* \(\)"),
        ("curve", "history.padded", np.array(1.0), r"history.padded has shape \(\)"),
        ("curve", "status_code", np.array(99), "no known status"),
        ("curve", "outputs", "y", "outputs must be a sequence"),
        ("curve", "outputs", {"tuple": [None]}, "each of result.outputs must be text"),
        ("curve", "model.family", 1, "family must be text"),
        ("curve", "model.space.lower", np.ones(1), r"space.lower has shape \(1,\)"),
        ("output_error", "model.structure.na", "two", "na must be a number"),
        ("linear", "model.function", None, "model.function is null"),
        ("wrapper", "model.inner", None, "model.inner is null"),
        ("selection", "padded.model", None, "padded.model is null"),
        ("selection", "kept", np.ones(2, bool), r"kept has shape \(2,\)"),
        ("order_search", "aic", np.ones(1), r"aic has shape \(1,\)"),
        ("order_search", "orders", {"tuple": []}, "there are 0 candidates"),
        ("order_search", "fit.model", None, "fit.model is null"),
        ("study", "results", None, "results is null"),
        ("study", "results.estimates", np.ones((3, 3)), r"\(3, 3\).* \(4, k\)"),
    ],
)
def test_an_edited_file_is_refused_with_its_cause(name, place, value, cause, tmp_path):
    with pytest.raises(jid.InputError, match=f"was edited: .*{cause}"):
        jid.load(edited(name, place, value, tmp_path / "file"))


def test_parts_that_do_not_belong_together_are_refused(tmp_path):
    fit, other = (jid.load(FOLDER / "2" / f"{name}.jaxid") for name in ("curve", "recursive"))
    space = fit.model.space

    def with_layout(**changes):
        changed = replaced(space, layout=replace(space.layout, **changes))
        return replace(fit, model=replaced(fit.model, space=changed))

    prepared = jid.Preparation(("y", "u"), np.zeros(3), np.zeros(2), None, (0, 0), "zero")
    for content, cause in [
        (archive_bytes(with_layout(free=(0, 1))), "there are 2 free parameters"),
        (archive_bytes(with_layout(free=(0, 1, 9))), r"frees the entries \(0, 1, 9\)"),
        (archive_bytes(with_layout(leaves=other.model.space.layout.leaves[:1])), "are 1 param"),
        (archive_bytes(jid.Study({"a": np.ones(4), "b": np.ones(3)})), "3 trials, but .* has 4"),
        (archive_bytes(fit, prepared), r"preparation.intercept has shape \(3,\)"),
        (archive_bytes(fit, other), "must be a Preparation, not Fit"),
    ]:
        (tmp_path / "file").write_bytes(content)
        with pytest.raises(jid.InputError, match=cause):
            jid.load(tmp_path / "file")


def test_a_checkpoint_with_a_null_model_is_refused(tmp_path):
    folder = shutil.copytree(FOLDER / "2" / "checkpoint", tmp_path / "checkpoint")
    for path in folder.glob("*.npz"):
        with np.load(path) as archive:
            arrays = dict(archive)
        header = json.loads(arrays["header"].tobytes())
        header["structure"]["fields"]["model"] = None
        arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
        path.write_bytes(npz_bytes(arrays))
    with pytest.raises(jid.InputError, match=r"results\.model is null"):
        jid.load(folder)


def reloaded(result, folder):
    jid.save(result, folder / "file")
    return jid.load(folder / "file")


@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*/*.jaxid")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_batches_of_every_stored_result_load(path, tmp_path):
    result = jid.load(path)
    for batch in ((1,), (2, 3)):
        many = jax.tree.map(
            lambda x, batch=batch: (
                np.broadcast_to(x, batch + x.shape) if hasattr(x, "shape") else x
            ),
            getattr(result, "results", result),
        )
        back = reloaded(jid.Study({"all": [many]}), tmp_path).results["all"][0]
        assert [*map(np.shape, jax.tree.leaves(back))] == [*map(np.shape, jax.tree.leaves(many))]


def test_a_users_own_history_and_variance_load(tmp_path):
    class Own(History):
        pass

    fit = jid.load(FOLDER / "2" / "curve.jaxid")
    model = replaced(fit.model, variance=np.array([0.5]))
    back = reloaded(replace(fit, model=model, history=Own(np.array(1), np.ones(2))), tmp_path)
    assert back.history["iterations"] == 1 and back.model.variance == [0.5]


LINE = jid.Regression(lambda p, x: p["a"] + p["b"] * x["dose"], {"a": 1.0, "b": 1.0}, "gaussian")
DRIVEN = jid.Data(
    np.column_stack([SERIES.y, SERIES.y[::-1]]), np.cos(np.arange(180.0) ** 2).reshape(60, 3)
)
FAMILIES = {
    "process": (jid.Process(), SERIES, None),
    "transfer_function": (jid.TransferFunction(2), SERIES, None),
    "varx": (jid.VARX(1, 1, offset=True), DRIVEN, None),
    "fir": (jid.FIR(5), DRIVEN, None),
    "seasonal": (jid.ARIMA(1, 0, 0, seasonal=(0, 1, 1, 4)), jid.Data(SERIES.y), None),
    "subspace": (jid.StateSpace(2, horizon=3), DRIVEN, jid.Subspace()),
    "population": (jid.Population(LINE, {"a": 1.0}), [COUNTS, COUNTS[:4], COUNTS], None),
    "recursive": (jid.ARMAX(1, 1, 1), SERIES, jid.Recursive()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_the_shapes_that_each_family_gives_load_alone_and_in_batches(name, tmp_path):
    model, data, method = FAMILIES[name]
    shapes = jax.eval_shape(lambda data: jid.fit(model, data, method), data)
    for batch in ((), (2, 3)):
        result = jax.tree.map(lambda x, batch=batch: np.zeros(batch + x.shape, x.dtype), shapes)
        np.testing.assert_equal(
            jax.tree.leaves(reloaded(result, tmp_path)), jax.tree.leaves(result)
        )


def test_fractional_degrees_of_freedom_load(tmp_path):
    fit = replace(jid.load(FOLDER / "2" / "curve.jaxid"), dof=np.array(2.4))
    assert reloaded(fit, tmp_path).dof == 2.4
