import matplotlib.pyplot as plt
import numpy as np
from numpy.testing import assert_allclose

import jaxid as jid
from jaxid.report.style import thinned


def test_plots_draw_the_model_and_its_standardised_errors():
    y = np.array([1.0, 4, np.nan, 2, 5])
    data = jid.Data(y, np.ones(5), sigma=2, outputs=r"$\not{math$")
    fit = jid.fit(jid.LinearModel(lambda p: jid.Matrices(D=p), 0.0, continuous=False), data)
    figure, (upper, lower) = plt.subplots(2)
    assert jid.plot.fit(fit, data, ax=upper) is figure
    jid.plot.residuals(fit, data, ax=lower)
    figure.canvas.draw()
    assert_allclose(upper.lines[1].get_ydata(), 3, rtol=1e-6)
    band = upper.collections[-1].get_paths()[0].vertices[:, 1]
    assert_allclose(band.max(), 3 + 1.959964, rtol=1e-6)
    assert_allclose(lower.lines[0].get_ydata(), (y - 3) / 2, atol=1e-6)
    plt.close(figure)


def test_thinning_keeps_the_peaks():
    values = np.sin(np.arange(100_003) / 50)
    values[[777, 100_002]] = 9, -9
    rows = thinned(values)
    assert len(rows) <= 2000
    assert {777, 100_002} <= set(rows)
