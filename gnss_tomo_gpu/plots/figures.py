"""Figures that show themselves in a notebook or a window, and need neither."""

import io
import sys
import threading
from typing import cast

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gnss_tomo_gpu.physics.time import format_time
from gnss_tomo_gpu.products.sampling import method_label

_FILE_BACKENDS = {"agg", "cairo", "pdf", "pgf", "ps", "svg", "template"}


class Picture(Figure):
    """A Matplotlib figure. It is freed like any object, unless it has a window."""

    def show(self, warn: bool = True) -> None:
        """Draw it in the notebook, or in a window until that is closed."""
        import matplotlib.pyplot as plt

        if self.canvas.manager is None:
            host = plt.figure(figsize=tuple(self.get_size_inches()))
            host.canvas.figure = self
            self.set_canvas(host.canvas)
        plt.show()

    def _repr_png_(self) -> bytes:
        content = io.BytesIO()
        self.savefig(content, format="png", dpi=100)
        return content.getvalue()

    def _ipython_display_(self) -> None:
        from IPython.display import display

        display({"image/png": self._repr_png_(), "text/plain": repr(self)}, raw=True)
        if self.canvas.manager is not None:
            sys.modules["matplotlib.pyplot"].close(self)  # or the end of the cell would show it again


def new_picture(result: xr.Dataset, width: float, height: float, subject: str = "") -> Picture:
    """In inches. Its title says when the result is from, and how it was made."""
    parts = subject, span_label(result["time"].to_numpy()), f"method {method_label(result)}"
    note = ", simulated data" if "Simulated" in result.attrs.get("comment", "") else ""
    return titled_picture(width, height, ", ".join(filter(None, parts)) + note)


def titled_picture(width: float, height: float, title: str) -> Picture:
    """In inches."""
    pyplot = sys.modules.get("matplotlib.pyplot")
    is_main_thread = threading.current_thread() is threading.main_thread()
    if pyplot and is_main_thread and pyplot.get_backend().lower() not in _FILE_BACKENDS:
        # The caller works with pyplot and has a screen, so plt.show() must find the figure.
        picture = cast(Picture, pyplot.figure(FigureClass=Picture, figsize=(width, height), layout="constrained"))
    else:
        picture = Picture(figsize=(width, height), layout="constrained")
    picture.suptitle(title, parse_math=False, wrap=True)
    return picture


def time_label(time: np.datetime64) -> str:
    """With its seconds only if it has any."""
    return format_time(time).replace("T", " ").removesuffix(":00")


def span_label(times: np.ndarray) -> str:
    """From the first of some times to the last."""
    ends = dict.fromkeys(time_label(time) for time in (times.min(), times.max()))
    return f"{' to '.join(ends)} UTC"
