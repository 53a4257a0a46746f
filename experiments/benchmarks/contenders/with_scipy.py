from problems import lotka_volterra
from scipy import integrate, optimize, signal
from worker import Entry


def spectra(x, y):
    def run():
        return [signal.csd(a, b, nperseg=256)[1] for a, b in ((x, y), (x, x), (y, y))]

    return Entry(run, lambda found: abs(found[0][0]))


def ode(y, t, start, starts, solver="RK45"):
    """With differences for the Jacobian. RK45 is the default, and LSODA the fastest here."""

    def errors(p):
        found = integrate.solve_ivp(
            lambda _, x: lotka_volterra(p, x), t[[0, -1]], p[4:], solver, t, rtol=1e-8, atol=1e-10
        )
        return (found.y.T - y).ravel()

    return Entry(lambda: optimize.least_squares(errors, start, x_scale=start, diff_step=1e-6).x)
