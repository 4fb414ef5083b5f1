"""Saving figures."""

from pathlib import Path

from matplotlib.figure import Figure

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io.atomic import atomic_path

_FORMATS = ("png", "pdf", "svg", "jpg")


def check_picture_name(path: Path) -> str:
    """Returns the format that it ends with."""
    picture_format = path.suffix.lower().removeprefix(".")
    if picture_format not in _FORMATS:
        raise InputError.in_file(path, f"a picture's name must end in .{', .'.join(_FORMATS)}")
    return picture_format


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure whole or not at all, in the format that its name ends with."""
    picture_format = check_picture_name(path)
    with atomic_path(path) as temporary:
        figure.savefig(temporary, format=picture_format, dpi=100)
