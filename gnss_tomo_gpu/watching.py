"""`watch`: a run that follows its input folders, and may keep a page up to date."""

import threading
from collections.abc import Callable, Sequence
from functools import partial
from os import PathLike
from pathlib import Path

from gnss_tomo_gpu.compute import checks
from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.physics.time import Time, format_time, utc_time
from gnss_tomo_gpu.run.folders.agenda import Plan
from gnss_tomo_gpu.run.folders.status import WatchStatus
from gnss_tomo_gpu.run.folders.watch import Listeners, Written, follow
from gnss_tomo_gpu.run.inputs.given import Inputs, is_given
from gnss_tomo_gpu.run.inputs.schedule import end_time
from gnss_tomo_gpu.run.inputs.unused import warn_of_plan
from gnss_tomo_gpu.settings import Settings, merged_settings


def watch(
    inputs: Inputs,
    out: str | PathLike[str],
    *,
    start: Time | None = None,
    end: Time | None = None,
    overwrite: bool = False,
    revise: bool = False,
    include: Sequence[str] = (),
    interval_s: float = 2.0,
    stop: threading.Event | None = None,
    once: bool = False,
    report: Callable[[Written], object] | None = None,
    html: str | PathLike[str] | None = None,
    settings: Settings | None = None,
    **options: object,
) -> WatchStatus:
    """Write one NetCDF file an epoch into the folder ``out``, until ``stop`` is set or the ``end`` is reached.

    It looks for files every ``interval_s`` seconds, and reads one when it has been still for that long. With
    ``once`` it solves what is there and returns. An epoch is solved again whenever its input would differ; but for a
    newer file that only overlaps it, only with ``revise``. ``include`` lifts the folder's exclusion of some stations.
    ``report`` hears of each epoch that is new or has changed. ``status.json`` in the folder says how the watch is
    doing, and its last content is returned. The file ``html`` is kept as a page of the newest epochs, like that of
    `write_report`.
    """
    settings = merged_settings(settings, options)
    plan = Plan(
        start=None if start is None else utc_time("start", start),
        end=None if end is None else end_time(end),
        once=once,
        overwrite=overwrite,
        revise=revise,
        include=include,
        interval_s=checks.number("interval", interval_s),
    )
    if plan.start and plan.end and plan.end < plan.start:
        raise InputError(f"the end, {format_time(plan.end)}, is before the start, {format_time(plan.start)}")
    inputs = Inputs.of(inputs)
    inputs.require_delays()
    inputs.require_apart_from(Path(out))
    if settings.maps_by_vmf and is_given(inputs.tropo) and not is_given(inputs.vmf):
        raise InputError(f"the {settings.mapping} mapping needs {settings.mapping.upper()} grids")
    inputs.require_places()

    listeners = Listeners(partial(warn_of_plan, inputs, settings, options), on_epoch=report)
    if html is not None:
        from gnss_tomo_gpu.report.live import LiveReport  # it brings Matplotlib, which a watch does not otherwise need

        inputs.require_apart_from(Path(html))
        listeners = listeners._replace(on_poll=LiveReport(Path(html), settings.fields).refresh)
    return follow(inputs, Path(out), settings, plan, listeners, stop or threading.Event())
