"""Limits on what a run holds in memory at once."""

from gnss_tomo_gpu.errors import InputError

MAX_RAYS = 30_000_000  # ten times an epoch of 1,300 stations that track four constellations every minute
MAX_RESULT_BYTES = 8 * 2**30


def require_few_rays(count: float, remedy: str) -> None:
    """Raise InputError for too many rays, counted or expected."""
    if count > MAX_RAYS:
        raise InputError(f"that is about {count:,.0f} rays at once; the limit is {MAX_RAYS:,}. Use {remedy}")


def require_small_result(epochs: int, bytes_each: int) -> None:
    """Raise InputError for a result that is too large to hold."""
    if epochs * bytes_each > MAX_RESULT_BYTES:
        raise InputError(
            f"{epochs:,} epochs make a result of {epochs * bytes_each / 2**30:.1f} GiB; the limit is "
            f"{MAX_RESULT_BYTES / 2**30:g} GiB. Use --out FOLDER (gt.reanalyse), which holds one day at a time, "
            "or a longer step or coarser resolution"
        )
