"""Emission factors: sets of speed curves, mixed by a site's fleet into grams per kilometre."""

from kerbwatch.models.emissions.factor_set import (
    BUILT_IN_SETS,
    DEFAULT_SET,
    FactorSet,
    load_factor_set,
)
from kerbwatch.models.emissions.model import EmissionModel, Rates

__all__ = ["BUILT_IN_SETS", "DEFAULT_SET", "EmissionModel", "FactorSet", "Rates", "load_factor_set"]
