"""Emission factors: sets of speed curves, mixed by a site's fleet into grams per kilometre."""

from kerbwatch.models.emissions.factor_set import FactorSet
from kerbwatch.models.emissions.model import EmissionModel, Rates
from kerbwatch.models.emissions.set_files import BUILT_IN_SETS, DEFAULT_SET, load_factor_set

__all__ = ["BUILT_IN_SETS", "DEFAULT_SET", "EmissionModel", "FactorSet", "Rates", "load_factor_set"]
