"""Bayesian spatial factors by projected Gibbs sampling (ProjMC², Zhang)."""

from .fit import FactorFit, MatrixNormal, Settings, fit_factors
from .problem import Problem
from .responses import Responses

__all__ = ["FactorFit", "MatrixNormal", "Problem", "Responses", "Settings", "fit_factors"]
