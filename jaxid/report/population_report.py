"""What the report of a population's fit adds to its parameters."""

from jaxid.base.digits import with_error
from jaxid.base.table import Table
from jaxid.data.measurements import Data
from jaxid.estimate.result import Fit
from jaxid.population.individuals import individuals
from jaxid.population.laplace import PopulationHistory
from jaxid.report import population
from jaxid.report.page import Section

_MOST_DRAWN, _MOST_LISTED = 96, 200


def sections(fit: Fit, records: list[Data], log: bool) -> list[Section]:
    panels = (
        "Each subject's own curve, and that of a typical subject with its doses and covariates."
    )
    if len(records) > _MOST_DRAWN:
        panels += f" The first {_MOST_DRAWN} of {len(records)} subjects are drawn."
    table, listed = individuals(fit, records).summary(), "Each subject's most probable parameters."
    if len(records) > _MOST_LISTED:
        listed += f" These are the first {_MOST_LISTED}; result.json has them all."
    predictive = (
        "Percentiles of the data in each bin, and the range that holds those of 95% of 500 "
        "simulated studies. A good model keeps the lines within the bands."
    )
    if isinstance(fit.history, PopulationHistory):
        value = with_error(float(fit.history.sampled_loglik), float(fit.history.sampled_error))
        listed += f" Importance sampling around them gives a log-likelihood of {value}."
    return [
        Section("Subjects", panels, population.subject_pages(fit, records, _MOST_DRAWN, log)),
        Section(
            "Observed against predicted",
            "The points should scatter evenly around the line.",
            [population.observed(fit, records, log=log)],
        ),
        Section(
            "Weighted residuals",
            "A good model leaves no pattern, and about 95% of the points between the dashed lines.",
            [population.weighted_residuals(fit, records)],
        ),
        Section(
            "Random effects",
            "A trend with a covariate calls for an effect of that covariate.",
            [population.effects(fit, records)],
        ),
        Section(
            "Predictive check", predictive, [population.predictive_check(fit, records, log=log)]
        ),
        Section(
            "Individuals", listed, [Table(table.columns, table.rows[:_MOST_LISTED], table.notes)]
        ),
    ]
