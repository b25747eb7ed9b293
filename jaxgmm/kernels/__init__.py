"""Pure-JAX kernels: one data set in, arrays and a status out. These names are the public ones."""

from jaxgmm.kernels.candidates import (
    Candidates,
    all_subsets,
    block_unions,
    listed_subsets,
    nested_subsets,
)
from jaxgmm.kernels.covariance import Covariance, automatic_bandwidth, moment_covariance
from jaxgmm.kernels.gram import Gram, Projection, project
from jaxgmm.kernels.k_class import b2sls, fuller, k_class, liml, ols, sargan, tsls
from jaxgmm.kernels.linear_fit import LinearFit, linear_fit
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
    "Projection",
    "Relevance",
    "Sample",
    "Search",
    "Statistic",
    "all_subsets",
    "automatic_bandwidth",
    "b2sls",
    "block_unions",
    "candidate_masks",
    "canonical_correlations",
    "ccic",
    "cross_products",
    "entropy",
    "fuller",
    "k_class",
    "liml",
    "linear_fit",
    "listed_subsets",
    "moment_covariance",
    "nested_subsets",
    "ols",
    "prepare",
    "project",
    "projection_criterion",
    "relevance",
    "restrict",
    "rmsc",
    "robust_rmsc",
    "sargan",
    "search",
    "tsls",
    "wald_interval",
    "wald_test",
]
