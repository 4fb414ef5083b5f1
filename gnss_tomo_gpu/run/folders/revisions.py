"""Tell a newer file that only estimates again what an epoch has, from one that brings it something."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from gnss_tomo_gpu.io.formats.registry import ParsedFile
from gnss_tomo_gpu.io.formats.weather_model import model_layers
from gnss_tomo_gpu.io.rows import Rows
from gnss_tomo_gpu.physics.zenith import HOLD_S
from gnss_tomo_gpu.run.folders.sources import KINDS, Span

_NEVER_DISPLACED = {"slants", "residuals", "prior", "profiles"}  # their rows add up, unless they are a weather model's
_NO_TIME = np.datetime64(0, "ns")
_HOLD = np.timedelta64(int(HOLD_S), "s")


def samples_in(kind: str, members: list[ParsedFile] | list[str]) -> pd.DataFrame | None:
    """The ``series`` and ``time`` of each value that a newer one would displace. None if a file's rows only add."""
    if kind in _NEVER_DISPLACED and not isinstance(members[0], str):
        return None
    tables = [
        Rows(rows.index, {"part": f"{kind} {part}", "series": _series(rows), "time": _times(rows)})
        for member in members
        for part, rows in _parts(member)
    ]
    return Rows.joined(tables).frame().drop_duplicates().assign(longest_gap=KINDS[kind].before)


def only_revise(new: Iterable[pd.DataFrame], known: list[pd.DataFrame], sampled: Span, window: Span) -> bool:
    """Whether each new file repeats samples of other files, and has none that an epoch lacks.

    It lacks those that are nearer than the known ones to the instants at which it is ``sampled``, or for residuals to
    its ``window``, and that a value there would be interpolated from.
    """
    new = sorted(new, key=lambda samples: samples["time"].min())
    if not known:
        return False
    files = [pd.concat(known), *new]
    samples = pd.concat(files, keys=range(len(files)), names=["file", None]).reset_index("file").reset_index(drop=True)
    is_known, is_repeat = samples["file"] == 0, samples.duplicated(["part", "series", "time"])
    if not is_repeat[~is_known].groupby(samples["file"]).any().all():
        return False
    of_residuals = samples["part"].str.endswith("residuals")
    first, last = (np.where(of_residuals, *ends) for ends in zip(window, sampled, strict=True))
    time, series = samples["time"], [samples["part"], samples["series"]]
    is_early, is_late = time < first - _HOLD, time > last + _HOLD

    def nearest(chosen: pd.Series, end: str) -> pd.Series:
        return time.where(chosen).groupby(series).transform(end)

    is_beyond_known = (time <= nearest(is_known & (time <= first + _HOLD), "max")) | (
        time >= nearest(is_known & (time >= last - _HOLD), "min")
    )
    gap = (nearest(~is_early, "min") - time).where(is_early, time - nearest(~is_late, "max"))
    is_bridged = ~(is_early | is_late) | (gap <= samples["longest_gap"]) | (time == _NO_TIME)
    return not (~is_known & ~is_repeat & ~is_beyond_known & is_bridged).any()


def _parts(member: ParsedFile | str) -> Iterator[tuple[str, Rows]]:
    if isinstance(member, str):
        yield "model", model_layers(Path(member))
    elif member.output is not None:
        yield from member.output.parts().items()
    else:
        yield "delays", member.rows


def _series(rows: Rows) -> np.ndarray | str:
    return next((np.asarray(rows[name]) for name in ("station", "satellite", "layer") if name in rows), "")


def _times(rows: Rows) -> np.ndarray | np.datetime64:
    if "time" not in rows:
        return _NO_TIME
    return rows["time"]
