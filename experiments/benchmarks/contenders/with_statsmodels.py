import numpy as np
import statsmodels.api as sm
from problems import grey_box_matrices
from worker import Entry


class GreyBox(sm.tsa.statespace.MLEModel):
    def __init__(self, y, prior):
        super().__init__(y, k_states=4)
        self["selection"] = np.eye(4)
        self.initialize_known(np.zeros(4), prior * np.eye(4))

    def update(self, params, **options):
        found = grey_box_matrices(super().update(params, **options), np)
        for name, letter in {
            "transition": "A",
            "design": "C",
            "state_cov": "Q",
            "obs_cov": "R",
        }.items():
            self[name] = found[letter]


def grey_box(y, start):
    def fitting(prior):
        return lambda: GreyBox(y, prior).fit(start, disp=False, maxiter=200)

    return Entry(fitting(1), lambda fit: np.abs(fit.params), edited=fitting(2))


def regression(y, dose, exposure, fits):
    def fitting(unit):
        design, family = np.vander(dose / unit, 3), sm.families.Poisson()
        return lambda: sm.GLM(y, design, family, exposure=exposure).fit()

    return Entry(fitting(1), lambda fit: fit.params, edited=fitting(2))


def polynomial(y, u, kind):
    return Entry(lambda: sm.tsa.ARIMA(y, order=(2, 0, 2)).fit(), lambda fit: fit.params[1:5])


def bootstrap(y, dose, exposure, fits):
    def fit(y, start=None):
        return sm.GLM(y, np.vander(dose, 3), sm.families.Poisson(), exposure=exposure).fit(start)

    best, rng = fit(y), np.random.default_rng(0)
    return Entry(
        lambda: [fit(rng.poisson(best.mu), best.params) for _ in range(1000)],
        lambda found: np.std([x.params for x in found], axis=0, ddof=1) / best.bse,
        1000,
    )
