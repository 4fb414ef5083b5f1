"""The scores of schemes on the same samples, and how sure their differences are."""

from itertools import permutations

import numpy as np
import pandas as pd

from gnss_tomo_gpu.verification.schemes import FIRST_GUESS

CONFIDENCE = 0.95
DRAWS = 2000
SOLUTION = "solution"
_TAILS = (1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2


def scores_of(samples: pd.DataFrame) -> pd.DataFrame:
    """A row for each scheme's solution and first guess. Errors are those less the reference."""
    rows = []
    for (scheme, field), (errors, own) in _errors(samples).items():
        lower, upper = errors.quantile([0.25, 0.75])
        sigmas = own["sigma"].dropna() if field == SOLUTION else own["sigma"].iloc[:0]
        rows.append(
            {
                "scheme": scheme,
                "field": field,
                "count": len(errors),
                "bias": errors.mean(),
                "rmse": np.sqrt((errors**2).mean()),
                "iqr": upper - lower,
                "within_sigma": (errors[sigmas.index].abs() <= sigmas).mean(),
            }
        )
    return pd.DataFrame(rows)


def differences_of(samples: pd.DataFrame) -> pd.DataFrame:
    """Each scheme's RMSE less each other's, and less its own first guess's.

    Errors last for hours and reach over the region, so samples are not independent. The interval is therefore by a
    bootstrap over whole days (Efron and Tibshirani 1993, ch. 13), which draws the same days for both. One day has none.
    """
    errors = _errors(samples)
    daily = {key: (values**2).groupby(own["time"].dt.floor("D")) for key, (values, own) in errors.items()}
    counts = next(iter(daily.values())).size().to_numpy()
    days = len(counts)
    weights = np.random.default_rng(0).multinomial(days, np.full(days, 1 / days), DRAWS)
    weights = np.vstack([np.ones(days), weights])  # first the days as they were
    rmse = {key: np.sqrt(weights @ squares.sum().to_numpy() / (weights @ counts)) for key, squares in daily.items()}

    solutions, guesses = ([key for key in rmse if key[1] == field] for field in (SOLUTION, FIRST_GUESS))
    rows = []
    for one, other in [*permutations(solutions, 2), *(((guess[0], SOLUTION), guess) for guess in guesses)]:
        gaps = rmse[one] - rmse[other]
        low, high = np.quantile(gaps[1:], _TAILS) if days > 1 else (np.nan, np.nan)
        name = other[0] if other[1] == SOLUTION else FIRST_GUESS
        rows.append({"scheme": one[0], "other": name, "difference": gaps[0], "low": low, "high": high, "days": days})
    return pd.DataFrame(rows)


def _errors(samples: pd.DataFrame) -> dict[tuple[str, str], tuple[pd.Series, pd.DataFrame]]:
    """By scheme and field, with the samples that they are of. Kriging has no first guess."""
    return {
        (str(scheme), field): (own[column] - own["reference"], own)
        for scheme, own in samples.reset_index(drop=True).groupby("scheme", observed=True)
        for field, column in ((SOLUTION, "solution"), (FIRST_GUESS, "first_guess"))
        if own[column].notna().any()
    }
