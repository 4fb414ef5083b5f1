"""The producers whose gradients are not plain metres to the north and east."""

from typing import NamedTuple

import pandas as pd

from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.physics.gradients import COLUMNS, GradientRule
from gnss_tomo_gpu.physics.mapping import chen_herring_gradient

PRODUCER = "gradient_producer"
"""The column in which a format names one of `CONVENTIONS`. Its gradient columns are as the file has them."""


class Convention(NamedTuple):
    """How a producer writes gradients, and the rule that undoes it."""

    habit: str
    rule: GradientRule


def _as_delays_at(elevation_deg: float) -> Convention:
    rule = GradientRule(factor=1 / float(chen_herring_gradient(elevation_deg)))
    return Convention(f"writes the delay at {elevation_deg:g}° elevation", rule)


CONVENTIONS = {
    "NGL": Convention("interchanges north and east", GradientRule(swap=True)),
    "Ginan": _as_delays_at(30),
    "GAMIT": _as_delays_at(10),
}


def in_standard_form(delays: pd.DataFrame, gradients: str) -> pd.DataFrame:
    """The table with its gradients converted: each by its producer's rule, or all as `Settings.gradients` says.

    ``attrs["gradients"]`` gives the rule that was applied, by who chose it. It is empty if there are no gradients.
    """
    values = delays.reindex(columns=COLUMNS).to_numpy(float, copy=True)
    has_gradient = pd.notna(values).any(axis=1)
    chooser = pd.Series("default" if gradients == "auto" else "given", delays.index)
    if gradients == "auto" and delays[PRODUCER].notna().any():
        chooser = chooser.mask(delays[PRODUCER].notna(), delays[PRODUCER])

    applied = {}
    for name in sorted(chooser[has_gradient].unique()):
        rule = CONVENTIONS[name].rule if name in CONVENTIONS else GradientRule.parse(gradients)
        rows = (chooser == name).to_numpy()
        values[rows] = rule.apply(values[rows])
        applied[name] = str(rule)
        if name in CONVENTIONS:
            message = f"{name} {CONVENTIONS[name].habit}, so its gradients were read as --gradients {rule} would"
            warn(f"{message}; --gradients as-written leaves them alone")
    converted = delays.drop(columns=PRODUCER)
    converted[COLUMNS] = values
    converted.attrs = {"gradients": applied}
    return converted
