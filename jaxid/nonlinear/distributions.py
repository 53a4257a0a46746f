"""Where version 0.1.0 kept the distributions."""

from jaxid.model.distributions import *  # noqa: F403
