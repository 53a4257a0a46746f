"""Checkpoints that other software wrote: resuming them, refusing them and opening them."""

import json
import shutil
from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxid as jid
from jaxid.base.node import replaced
from jaxid.trials import checkpoint
from jaxid.trials.agreement import alike
from tests.io.released_studies import MODEL, RECORDS, mixed, output_error
from tests.io.stored_results import FOLDER
from tests.trials.test_monte_carlo import by_hand, draw, shifted
from tests.trials.test_studies import record, trial

RELEASED = FOLDER / "studies-1"


@pytest.fixture
def released(tmp_path):
    return shutil.copytree(RELEASED, tmp_path / "released")


@pytest.fixture
def upgrade(monkeypatch):
    return lambda name="later": monkeypatch.setattr(checkpoint, "_software", lambda: name)


def frame(name):
    text = pd.read_csv(RELEASED / f"{name}.csv", index_col=0, dtype=str)
    return text.drop(columns="status").map(float).assign(status=text["status"])  # to the last bit


def numbers(table):
    return table.drop(columns="status").to_numpy()


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.slow
def test_a_released_checkpoint_resumes_again_and_again(released, upgrade):
    folder, before = released / "oe", files(released)
    for n in (8, 10, 5, 12, 14):
        if n == 12:
            upgrade()
        study = jid.monte_carlo(output_error, n, 1, 2, folder)
        assert_array_equal(numbers(study.to_frame())[:6], numbers(frame("oe"))[:n])
    assert before.items() < files(released).items()
    fresh = jid.monte_carlo(output_error, 14, 1).results
    assert_array_equal(study.results.estimates[6:], fresh.estimates[6:])
    opened = jid.load(folder)
    pd.testing.assert_frame_equal(opened.to_frame(), study.to_frame(), check_index_type=False)
    assert type(opened.results.model) is jid.OE


class Later(eqx.Module):
    x: jax.Array
    _estimated: jax.Array


@pytest.mark.slow
def test_a_released_checkpoint_resumes_with_another_search_and_other_leaves(released):
    def later(key):
        fit = output_error(key)
        history = replaced(fit.history, iterations=jnp.array(99), padded=jnp.zeros(1500))
        moved = fit.estimates + 0.005 * fit.errors
        # Of the fit's leaves, `distance` is lost and another is new.
        return replaced(fit, history=history, estimates=moved, distance=Later(None, jnp.array(2)))

    fits = jid.monte_carlo(later, 8, 1, checkpoint=released / "oe").results
    assert fits.distance._estimated.tolist() == [0] * 6 + [2] * 2
    assert_array_equal(fits.estimates[:6], numbers(frame("oe"))[:, ::2])
    assert_array_equal(fits.history.padded[:6, -1], fits.history.padded[:6, 100])
    assert np.all(fits.history.padded[:6, -1] != 0)


@pytest.mark.parametrize(
    "other",
    [
        partial(output_error, noise=0.303),
        partial(output_error, gain=1.005),
        partial(output_error, model=jid.OE(1, 1, 2)),
        lambda key: replaced(output_error(key), distance=Later(jnp.zeros(()), jnp.array(0))),
    ],
)
@pytest.mark.slow
def test_another_study_is_refused_with_the_way_to_the_old_trials(released, other):
    before = files(released)
    with pytest.raises(jid.InputError, match="of a study with another") as refusal:
        jid.monte_carlo(other, 8, 1, checkpoint=released / "oe")
    assert f"jid.load({str(released / 'oe')!r})" in str(refusal.value)
    assert files(released) == before


def test_chunks_of_this_software_are_matched_exactly_whoever_began_the_folder(tmp_path, upgrade):
    jid.monte_carlo(shifted(np.zeros(3)), 5, checkpoint=tmp_path)
    upgrade()
    nearly = shifted(np.full(3, 1e-12))
    jid.monte_carlo(nearly, 8, checkpoint=tmp_path)
    with pytest.raises(jid.InputError, match="another model, data or method\\."):
        jid.monte_carlo(shifted(np.zeros(3)), 10, checkpoint=tmp_path)
    assert jid.monte_carlo(nearly, 10, checkpoint=tmp_path).n == 10


def test_the_trials_of_each_earlier_writer_are_repeated(tmp_path, upgrade):
    first_keys = by_hand(8, trial=jax.random.key_data)

    def later_ones_differ(key):
        early = jnp.any(jnp.all(jax.random.key_data(key)[None] == first_keys, axis=1))
        return jax.random.normal(key) + jnp.where(early, 0, 1)

    jid.monte_carlo(jax.random.normal, 8, checkpoint=tmp_path)
    upgrade()
    jid.monte_carlo(later_ones_differ, 16, checkpoint=tmp_path)
    upgrade("latest")
    with pytest.raises(jid.InputError, match="other results"):
        jid.monte_carlo(jax.random.normal, 20, checkpoint=tmp_path)


def test_estimates_and_errors_must_agree_but_for_a_little():
    fits = jid.monte_carlo(trial, 8).results

    def changed(shift=0.0, factor=1.0):
        spread = fits.uncertainty._replace(covariance=factor**2 * fits.uncertainty.covariance)
        return replace(fits, estimates=fits.estimates + shift * fits.errors, uncertainty=spread)

    for view in (lambda fit: fit, lambda fit: fit.derived(lambda p: 2 * p["mean"])):
        assert alike(view(changed(0.01, 1.02)), view(fits))
        assert not alike(view(changed(shift=0.05)), view(fits))
        assert not alike(view(changed(factor=1.05)), view(fits))
    failed = replace(fits, status_code=fits.status_code + 3)
    assert not alike(failed, fits) and alike(failed, replace(failed, estimates=0 * fits.estimates))
    assert not alike(failed, replace(failed, checksum=1.1 * fits.checksum))


@pytest.mark.slow
def test_state_space_fits_agree_in_any_coordinates():
    fits = jid.monte_carlo(partial(output_error, model=jid.StateSpace(1)), 4).results
    assert fits.ok.all()
    scale = np.array([{"B": 3, "K": 3, "C": 1 / 3}.get(name[0], 1) for name in fits.names])
    assert alike(replace(fits, estimates=scale * fits.estimates), fits)
    assert not alike(replace(fits, loglik=fits.loglik + 0.1), fits)
    assert not alike(replace(fits, checksum=1.1 * fits.checksum), fits)


@pytest.mark.slow
def test_released_separate_fits_resume_unless_the_records_differ(released):
    folder, model = released / "each", jid.ARX(1, 1, 1)
    with pytest.warns(jid.FitWarning, match="which record"):
        opened = jid.load(folder)
    assert_array_equal(numbers(opened.to_frame()), numbers(frame("each"))[[1, 3, 0, 2]])
    for records in (RECORDS, [replaced(r, _preceding=np.array([np.nan])) for r in RECORDS]):
        study = jid.fit_each(model, records, checkpoint=folder)
        assert_array_equal(numbers(study.to_frame()), numbers(frame("each")))
    stated = [replaced(r, input_before=np.ones(1)) for r in RECORDS]
    with pytest.raises(jid.InputError, match="another set of records") as refusal:
        jid.fit_each(model, stated, checkpoint=folder)
    assert f"jid.load({str(folder)!r})" in str(refusal.value)


@pytest.mark.slow
def test_separate_fits_open_in_the_order_of_their_records(tmp_path):
    study = jid.fit_each(jid.ARX(1, 1, 1), RECORDS, chunk=1, checkpoint=tmp_path)
    (tmp_path / "group-0" / "trials-000000000-000000001.npz").unlink()
    opened = jid.load(tmp_path)
    pd.testing.assert_frame_equal(opened.to_frame(), study.to_frame().loc[[0, 2, 3]])
    assert opened.results.outputs == study.results.outputs == ("level",)


@pytest.mark.slow
def test_released_trials_open_with_their_errors_and_status(released):
    study = jid.load(released / "mixed")
    found, expected = study.to_frame(), frame("mixed")
    assert_array_equal(numbers(found), numbers(expected))
    assert list(found)[:2] == ["oe.p[0]", "oe.p[0] stderr"]
    assert list(found)[6:] == list(expected)[6:] and not study.failures
    assert study.summary({"p": [1.0, -0.5, 0.09]}).cell("oe.p[1]", "bias") == pytest.approx(
        expected["oe.f[0][0]"].mean() + 0.5
    )
    leaves = json.loads((released / "mixed" / "study.json").read_text())["result"]
    with np.load(released / "mixed" / "trials-000000000-000000003.npz") as chunk:
        for place, (path, _, _) in enumerate(leaves):
            assert_array_equal(study.results["_stored"][path], chunk[str(place)])
    jid.save(study, released / "kept")
    pd.testing.assert_frame_equal(jid.load(released / "kept").to_frame(), found)
    with pytest.raises(jid.InputError, match="without model"):
        jid.load(released / "mixed", MODEL)
    assert jid.monte_carlo(mixed, 4, 1, checkpoint=released / "mixed").n == 4


def test_released_regressions_keep_their_intervals():
    opened = jid.load(FOLDER / "1" / "checkpoint").quantities.values()
    saved = jid.load(FOLDER / "1" / "study.jaxid").quantities.values()
    assert_allclose([q.interval for q in opened], [q.interval for q in saved], rtol=1e-12)


def test_gaps_and_damaged_chunks_are_left_out_and_named(released):
    cut = released / "oe" / "trials-000000002-000000004.npz"
    cut.write_bytes(cut.read_bytes()[:300])
    with pytest.warns(jid.FitWarning, match=cut.name):
        study = jid.load(released / "oe")
    assert study.to_frame().index.tolist() == [0, 1, 4, 5]
    assert_array_equal(numbers(study.to_frame()), numbers(frame("oe"))[[0, 1, 4, 5]])
    assert "lacks 2 trials" in str(study.summary())
    for path in (released / "oe").glob("*.npz"):
        path.unlink()
    with pytest.raises(jid.InputError, match="no finished trial"):
        jid.load(released / "oe")


@jax.tree_util.register_pytree_node_class
class Own:
    def __init__(self, x):
        self.x = x

    def tree_flatten(self):
        return (self.x,), None

    @classmethod
    def tree_unflatten(cls, _, leaves):
        return cls(*leaves)


@pytest.mark.slow
def test_new_trials_open_whole(tmp_path):
    def both(key):
        return trial(key), Own(jax.random.normal(key))

    study = jid.monte_carlo(both, 5, chunk=2, checkpoint=tmp_path)
    fits, own = jid.load(tmp_path, study.results[0].model).results
    assert_array_equal(*own.values(), study.results[1].x)
    last = jax.tree.map(lambda leaf: leaf[-1], fits)
    assert_allclose(last.simulate(record(np.zeros(3))).mean, study.results[0].params["mean"][-1])


def test_the_folder_of_an_unfinished_run_opens_and_a_finished_one_gives_its_result(tmp_path):
    points = tmp_path / "checkpoint"
    jid.monte_carlo(draw, 3, checkpoint=points / "point-0")
    assert jid.load(tmp_path).n == jid.load(points).n == 3
    jid.monte_carlo(draw, 4, checkpoint=points / "point-1")
    with pytest.raises(jid.InputError, match="point-0, point-1"):
        jid.load(tmp_path)
    jid.save(jid.monte_carlo(draw, 7), tmp_path / "result.jaxid")
    assert (jid.load(tmp_path).n, jid.load(points / "point-1").n) == (7, 4)


def test_a_records_bookkeeping_is_not_a_quantity():
    def sliced(key):
        return replaced(record(jax.random.normal(key, (2,))), _preceding=jnp.array([jnp.nan]))

    assert not jid.monte_carlo(sliced, 3).failures
