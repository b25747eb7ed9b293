"""Summaries of Monte Carlo draws, each with its standard error."""

import numpy as np

STATISTICS = (
    "mean",
    "mean_se",
    "sd",
    "sd_se",
    "rmse",
    "rmse_se",
    "median",
    "median_se",
    "q05",
    "q95",
    "trimmed_mse",
    "trimmed_mse_se",
)


def _trimmed_mean(squares: np.ndarray) -> tuple[float, float]:
    """The mean without the largest 1% (DiTraglia 2016, appendix C), and its standard error."""
    kept = squares.size - squares.size // 100
    squares = np.partition(squares, kept - 1)
    capped = np.minimum(squares, squares[kept - 1])
    return squares[:kept].mean(), capped.std() * np.sqrt(squares.size) / kept


def summarise_draws(draws: np.ndarray) -> dict[str, float]:
    """Summaries of one output. NaN counts as failed; an infinite draw is a value."""
    values = draws[~np.isnan(draws)].astype(np.float64, copy=False)
    n, failed = values.size, {"failed": draws.size - values.size}
    if n == 0:
        return dict.fromkeys(STATISTICS, np.nan) | failed
    # The order statistics 1.96 binomial standard errors from the middle give the median's error.
    reach = 1.96 / (2 * np.sqrt(n))
    places = np.clip([0.05, 0.5 - reach, 0.5 + reach, 0.95], 0, 1) * (n - 1)
    ranks = [*np.rint(places).astype(int), (n - 1) // 2, n // 2]
    q05, low, high, q95, left, right = np.partition(values, ranks)[ranks]
    with np.errstate(all="ignore"):

        def root_mean(squares: np.ndarray, divisor: int) -> tuple[float, float]:
            root = np.sqrt(squares.sum() / np.float64(divisor))
            return root, 0.0 if root == 0 else squares.std() / np.sqrt(n) / (2 * root)

        mean = values.mean()
        sd, sd_se = root_mean((values - mean) ** 2, n - 1)
        median = ((left + right) / 2, 0.0 if high == low else (high - low) / (2 * 1.96))
        found: tuple[float, ...] = (
            mean,
            sd / np.sqrt(n),
            sd,
            sd_se,
            *root_mean(values**2, n),
            *median,
            q05,
            q95,
        )
        found += _trimmed_mean(values**2)
    return dict(zip(STATISTICS, found, strict=True)) | failed
