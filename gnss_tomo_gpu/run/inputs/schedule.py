"""When the epochs are."""

import re
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.inversion.stacks import changes
from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.physics.time import Time, format_time, utc_time
from gnss_tomo_gpu.settings import Settings

HOUR = timedelta(hours=1)
MAX_EPOCHS = 10_000_000


@dataclass(frozen=True)
class Timing:
    """The step, window, sampling and assimilation window of the settings, with their defaults filled in."""

    step: np.timedelta64
    window: np.timedelta64
    sampling: np.timedelta64
    time_reach: np.timedelta64  # to either side; zero for none

    @classmethod
    def of(cls, settings: Settings) -> "Timing":
        step = settings.step or HOUR
        window = settings.window or min(step, HOUR)
        sampling = settings.sampling or window  # more instants would repeat the same ZWDs and gradients
        reach = settings.time_reach if settings.time_reach and settings.method == "optimal" else timedelta(0)
        return cls(*(np.timedelta64(span).astype("timedelta64[ns]") for span in (step, window, sampling, reach)))

    def filled_into(self, settings: Settings) -> Settings:
        """The settings with the step, window and sampling spelt out."""
        step, window, sampling = (
            span.astype("timedelta64[s]").item() for span in (self.step, self.window, self.sampling)
        )
        return replace(settings, step=step, window=window, sampling=sampling)

    def span_of(self, epochs: np.ndarray) -> tuple[np.datetime64, np.datetime64]:
        """The first and last instant that rising epochs may use."""
        first, last = self.windows_of(epochs)
        return first - self.time_reach, last + self.time_reach

    def windows_of(self, epochs: np.ndarray) -> tuple[np.datetime64, np.datetime64]:
        """The first and last instant in their own windows."""
        return epochs[0] - self.window // 2, epochs[-1] + self.window // 2 - 1

    def rows_of(self, epoch: np.datetime64, sorted_times: np.ndarray) -> slice:
        """The times in an epoch's window, which includes its start and not its end."""
        return slice(*np.searchsorted(sorted_times, [epoch - self.window // 2, epoch + self.window // 2]))

    def bounds_of(self, epochs: np.ndarray, sorted_times: np.ndarray) -> np.ndarray:
        """(epochs, 2): where each window starts and ends among the times."""
        return np.searchsorted(sorted_times, epochs[:, None] + np.array([-1, 1]) * (self.window // 2))

    def counts_of(self, epochs: np.ndarray, sorted_times: np.ndarray) -> np.ndarray:
        """How many times are in each epoch's window."""
        return np.diff(self.bounds_of(epochs, sorted_times))[:, 0]

    def sample_times(self, epochs: np.ndarray) -> np.ndarray:
        """When to map slants: at each epoch, and at every sampling interval either side of it in its window."""
        reach = self.window // 2 // self.sampling
        offsets = np.arange(-reach, reach + 1) * self.sampling
        return np.unique(epochs[:, None] + offsets[offsets < self.window // 2])

    def nearest_epoch(self, time: np.datetime64, anchor: np.datetime64 | None = None) -> np.datetime64:
        """The nearest multiple of the step from an anchor, by default midnight."""
        anchor = np.datetime64(0, "ns") if anchor is None else anchor
        return anchor + (time - anchor + self.step // 2) // self.step * self.step

    def epochs(self, span: tuple[np.datetime64, np.datetime64], start: Time | None, end: Time | None) -> np.ndarray:
        """From ``start`` to ``end`` inclusive. Either may be None, and is then taken from the span of the data."""
        first = self.nearest_epoch(span[0]) if start is None else utc_time("start", start)
        last = self.nearest_epoch(span[1], first) if end is None else end_time(end)
        if last < first:
            covered = f"the data run from {format_time(span[0])} to {format_time(span[1])}"
            raise InputError(f"the end, {format_time(last)}, is before the start, {format_time(first)}; {covered}")
        if (count := (last - first) // self.step + 1) > MAX_EPOCHS:
            raise InputError(f"that span and step give {count:,} epochs; the limit is {MAX_EPOCHS:,}")
        return first + np.arange(count) * self.step


def end_time(value: object) -> np.datetime64:
    """The last epoch. A date alone is often meant as the whole of its day, so it gets a warning."""
    end = utc_time("end", value)
    as_text = isinstance(value, str) and re.fullmatch(r"[\d-]{4,10}", value.strip())
    as_date = isinstance(value, date) and not isinstance(value, datetime)
    in_days = isinstance(value, np.datetime64) and np.datetime_data(value.dtype)[0] in "YMD"
    if as_text or as_date or in_days:
        day = np.datetime_as_string(end, "D")
        warn(f"the end {value} means midnight at the start of {day}; give {day}T23:59 for the whole day")
    return end


def plan_epochs(
    times: np.ndarray, settings: Settings, start: Time | None, end: Time | None
) -> tuple[Settings, np.ndarray]:
    """The epochs for data at the given times, and the settings with the step that they imply."""
    distinct = np.unique(times[changes(times)])  # long tables repeat each time
    span = distinct[0], distinct[-1]
    if settings.step is None and len(distinct) > 1:
        gap = pd.Timedelta(np.median(np.diff(distinct))).round("min").to_pytimedelta()
        settings = replace(settings, step=max(gap, HOUR))
        if start is None and gap > HOUR:  # sparse data sets the phase too
            start = Timing.of(replace(settings, step=HOUR)).nearest_epoch(span[0])
        elif start is None and end is None and span[1] - span[0] < Timing.of(settings).window:
            start = end = (span[0] + (span[1] - span[0]) // 2).astype("datetime64[s]")
    elif settings.step is None and start is None and end is None:
        start = end = span[0]
    return settings, Timing.of(settings).epochs(span, start, end)
