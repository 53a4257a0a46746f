"""Figs. 1 to 4 of Schön, Wills & Ninness (2011), from the studies in particle_em.py."""

import jax
import jax.numpy as jnp
import numpy as np
from particle_em import BLANK, TRUTH, as_in_the_paper, benchmark

import jaxid as jid
from jaxid.data.records import as_records
from jaxid.nonlinear.expectation import expected_loglik
from jaxid.nonlinear.iteration import expectation
from jaxid.report.style import BLUE, GREY, INK, ORANGE, PALETTE, label, legend, panels


def linear(study):
    figure, (panel,) = panels(1, None, height=4.5)
    exact = study.results["exact"]
    names = [name for name in study.results if name.endswith("particles")]
    for name, marker, colour in zip(names, "ox", (ORANGE, BLUE), strict=False):
        panel.plot(exact, study.results[name], marker, color=colour, ms=4, mfc="none", label=name)
    panel.axline((exact[0], exact[0]), slope=1, color=INK, linewidth=0.8)
    label(panel, "log-likelihood after exact EM", "after particle EM")
    legend(figure, [panel])
    return {"Fig. 1: particle EM against exact EM": figure}


def _paths(study):
    figure, axes = panels(2, None)
    b, q = np.moveaxis(study.results["_path"], -1, 0)
    for panel, values, name in zip(axes, (b, np.log10(q)), ("b", "log₁₀ q"), strict=True):
        panel.plot(values.T, color=BLUE, linewidth=0.6, alpha=0.5)
        label(panel, "iteration", name)
    axes[0].axhline(TRUTH["b"], color=INK, linestyle="--", linewidth=1)
    return figure


def _slices(model, records, path, loglik):
    figure, axes = panels(2, None)
    b = jnp.linspace(10, 45, 400)
    axes[0].plot(b, jax.lax.map(lambda b: loglik(b, 0.0), b), color=INK, linewidth=0.9)
    label(axes[0], "b", "log-likelihood at q = 0")

    @jax.jit
    def expected(free):
        settings = 50, "exact", "multinomial"
        smoothed, starts, _ = expectation(model, free, records, jax.random.key(2), *settings)
        systems = lambda b: (model.system_at(free.at[0].set(b)), model.system_at(free))  # noqa: E731
        return jax.vmap(lambda b: expected_loglik(systems(b)[0], smoothed, starts, systems(b)[1]))(
            b
        )

    for k, colour in zip((1, 10, 100), PALETTE, strict=False):
        axes[1].plot(b, expected(path[k]), color=colour, label=f"iteration {k}")
    axes[1].set_yscale("symlog", linthresh=100)
    label(axes[1], "b", "Q")
    axes[1].legend(frameon=False)
    return figure


def _surface(path, loglik):
    figure, (panel,) = panels(1, None, height=4)
    b, q = np.meshgrid(np.linspace(15, 42, 40), np.logspace(-4, 2, 30))
    values = jax.lax.map(lambda point: loglik(*point), (b.ravel(), q.ravel())).reshape(b.shape)
    drawn = panel.contourf(b, q, np.log10(values.max() - values + 1), 12, cmap="cividis_r")
    figure.colorbar(drawn, label="log₁₀ (1 + distance below the maximum)")
    panel.plot(*path.T, ".-", color=INK, markerfacecolor="white", linewidth=0.8)
    panel.axvline(TRUTH["b"], color=GREY, linestyle="--")
    panel.set_yscale("log")
    label(panel, "b", "q")
    return figure


def nonlinear(study):
    model = benchmark({"b": 40.0, "q": 0.001}, ("b", "q"))
    data = model.sample(TRUTH, BLANK, jax.random.key(0))
    method = as_in_the_paper(50, 100)
    path = jax.jit(lambda key: jid.fit(model, data, method, key).history.path)(jax.random.key(1))

    def loglik(b, q):
        return model.loglik(TRUTH | {"b": b, "q": q}, data, jax.random.key(3), 500)

    return {
        "Fig. 2: the likelihood and Q": _slices(model, as_records(data), path, loglik),
        "Fig. 3: the paths of all trials": _paths(study),
        "Fig. 4: one path over the likelihood": _surface(path, loglik),
    }
