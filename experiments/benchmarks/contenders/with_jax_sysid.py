import jax
import numpy as np
from jax_sysid.models import LinearModel
from worker import Entry

jax.config.update("jax_enable_x64", True)


def polynomial(y, u, kind, penalty=None):
    """L-BFGS alone, on scaled data. jax-sysid compiles its loss again for every fit."""
    scale = np.std(y)

    def fit():
        model = LinearModel(2, 1, 1)
        model.optimization(iprint=-1)
        if penalty is not None:
            model.loss(rho_x0=penalty, rho_th=penalty)
        model.fit(y[:, None] / scale, u[:, None])
        return model

    return Entry(
        fit, lambda model: np.std(y - scale * np.ravel(model.predict(model.x0, u[:, None])[0]))
    )
