"""Pure-JAX kernels: one data set in, arrays and a status out. These names are the public ones."""

from jaxgmm.kernels.anderson_rubin import ar_set, ar_test
from jaxgmm.kernels.candidates import (
    Candidates,
    all_subsets,
    block_unions,
    listed_subsets,
    nested_subsets,
)
from jaxgmm.kernels.conservative import (
    bonferroni_set,
    bonferroni_test,
    wang_zivot_set,
    wang_zivot_test,
)
from jaxgmm.kernels.covariance import Covariance, automatic_bandwidth, moment_covariance
from jaxgmm.kernels.gram import Gram, Projection, project
from jaxgmm.kernels.k_class import b2sls, fuller, k_class, liml, ols, sargan, tsls
from jaxgmm.kernels.kleibergen import k_set, k_test
from jaxgmm.kernels.likelihood_ratio import clr_set, clr_test
from jaxgmm.kernels.linear_fit import LinearFit, linear_fit
from jaxgmm.kernels.linear_moments import LinearMoments, linear_moments
from jaxgmm.kernels.null import RobustTest
from jaxgmm.kernels.relevance import (
    Relevance,
    canonical_correlations,
    ccic,
    entropy,
    relevance,
    rmsc,
    robust_rmsc,
)
from jaxgmm.kernels.sample import Data, Sample, cross_products, prepare, restrict
from jaxgmm.kernels.search import Criterion, Search, candidate_masks, projection_criterion, search
from jaxgmm.kernels.sets import either
from jaxgmm.kernels.specification import c_test, durbin_wu_hausman, hahn_hausman
from jaxgmm.kernels.strength import (
    concentration,
    conditional_f,
    cragg_donald,
    effective_f,
    first_stage_f,
    kleibergen_paap,
    partial_r2,
)
from jaxgmm.kernels.thresholds import effective_f_critical_value, stock_yogo
from jaxgmm.kernels.wald import Estimate, Intervals, Statistic, wald_interval, wald_test

__all__ = [
    "Candidates",
    "Covariance",
    "Criterion",
    "Data",
    "Estimate",
    "Gram",
    "Intervals",
    "LinearFit",
    "LinearMoments",
    "Projection",
    "Relevance",
    "RobustTest",
    "Sample",
    "Search",
    "Statistic",
    "all_subsets",
    "ar_set",
    "ar_test",
    "automatic_bandwidth",
    "b2sls",
    "block_unions",
    "bonferroni_set",
    "bonferroni_test",
    "c_test",
    "candidate_masks",
    "canonical_correlations",
    "ccic",
    "clr_set",
    "clr_test",
    "concentration",
    "conditional_f",
    "cragg_donald",
    "cross_products",
    "durbin_wu_hausman",
    "effective_f",
    "effective_f_critical_value",
    "either",
    "entropy",
    "first_stage_f",
    "fuller",
    "hahn_hausman",
    "k_class",
    "k_set",
    "k_test",
    "kleibergen_paap",
    "liml",
    "linear_fit",
    "linear_moments",
    "listed_subsets",
    "moment_covariance",
    "nested_subsets",
    "ols",
    "partial_r2",
    "prepare",
    "project",
    "projection_criterion",
    "relevance",
    "restrict",
    "rmsc",
    "robust_rmsc",
    "sargan",
    "search",
    "stock_yogo",
    "tsls",
    "wald_interval",
    "wald_test",
    "wang_zivot_set",
    "wang_zivot_test",
]
