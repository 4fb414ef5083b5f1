"""Everything a user can set, in one place. The command-line flags are made from this class."""

import dataclasses
import inspect
import math
import numbers
import os
import re
import textwrap
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.scalars import plain_scalar

METHOD_NAMES = ("optimal", "idw", "hull", "box", "nodes", "voxel", "voxel-vce", "voxel-poly")

Duration = timedelta | str
"""Text such as ``30min`` becomes a timedelta."""

UNKNOWN_GEOID = "unknown"
"""As `Settings.geoid`: station heights are taken as above sea level, and are not trusted to be."""
STATIONS_TERRAIN = "stations"
"""As `Settings.terrain`: the stations' heights give the ground near them."""

_GRADIENT_STEPS = "swap", "flip-north", "flip-east"
_SECONDS = {"s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "hr": 3600, "d": 86400}


def _setting(
    default: object, kind: type | tuple[str, ...] | str, text: str, above: float = 0.0, below: float = math.inf
) -> Any:
    """``kind`` is a type or a tuple of choices. Numbers lie strictly between ``above`` and ``below``."""
    return dataclasses.field(default=default, metadata={"kind": kind, "help": text, "limits": (above, below)})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to solve. None means that the value is drawn from the data. docs/methods.md says how.

    Each is also a keyword of `solve`, a flag, and a key of a settings file.
    """

    method: str = _setting("optimal", METHOD_NAMES, "How to reconstruct the field.")
    backend: str = _setting("auto", ("auto", "cpu", "cuda"), "Where the kernels run.")
    region: Sequence[float] | None = _setting(
        None, "region", "South, north, west and east edge of the result, in degrees."
    )
    geoid: float | str | os.PathLike[str] | None = _setting(
        None, "geoid", "Height of the geoid above the ellipsoid: metres, or a GTX grid. By default, EGM96."
    )
    terrain: str | os.PathLike[str] | None = _setting(
        None, "terrain", "The ground: a NetCDF elevation grid, or 'stations'. By default that of the extra 'terrain'."
    )
    exclude: Sequence[str] = _setting((), "names", "Stations to leave out.")
    step: Duration | None = _setting(None, timedelta, "Time between epochs, such as 30min or 1h.")
    window: Duration | None = _setting(None, timedelta, "Span of the rays that an epoch uses, centred on it.")
    cutoff: float = _setting(10.0, float, "Lowest elevation used, in degrees.", above=0.999, below=90)

    sampling: Duration | None = _setting(None, timedelta, "Time between mapped or simulated SWDs within a window.")
    mapping: str = _setting("niell", ("niell", "vmf1", "vmf3", "gmf"), "Wet mapping function, from ZWD to SWD.")
    gradient_mapping: str = _setting(
        "chen-herring", ("chen-herring", "cotangent"), "Their gradient mapping, unless the producer has its own."
    )
    gradients: str = _setting(
        "auto",
        "gradients",
        "How to read the files' gradients: auto, by their producer; as-written; or any of swap, flip-north, flip-east "
        "and a factor, with commas.",
    )
    mend_dry: bool = _setting(
        True,
        bool,
        "Correct the zenith hydrostatic delays (ZHD) by the pressures and temperatures in --met and --prior.",
    )
    humidity_over: str = _setting(
        "auto",
        ("auto", "water", "ice"),
        "What a weather model's relative humidity is measured against in cold air. auto decides by the model.",
    )
    own_residuals: bool = _setting(
        True, bool, "Use the residuals that a PPP program wrote beside the delays in --tropo."
    )
    clean_residuals: bool = _setting(False, bool, "Drop post-fit residuals beyond 2.5 sigma, and remove their mean.")

    spacing_km: float | None = _setting(None, float, "Horizontal spacing of the unknowns.")
    heights: Sequence[float] | str | None = _setting(
        None, "heights", "Heights of the planes above sea level, in metres: 0,500,1200,..."
    )
    resolution_km: float | None = _setting(None, float, "Horizontal spacing of the result grid.")
    scale_height_m: float | None = _setting(None, float, "Scale height of water vapour.", above=299, below=20001)
    min_rays: int = _setting(8, int, "An epoch with fewer rays is flagged, not solved.")
    fields: Sequence[str] = _setting(
        (), "names", "The fields to keep, such as wet_refractivity and precipitable_water. By default, all."
    )
    rounding: bool = _setting(True, bool, "Store fields to 0.008 ppm, which makes their files less than half as large.")

    robust: bool = _setting(True, bool, "optimal: down-weight stations and rays that disagree with the rest.")
    time_reach: Duration | None = _setting(
        None, timedelta, "optimal: the assimilation window: also use the ZWDs within this time of an epoch, such as 3h."
    )
    vmf_height: bool = _setting(True, bool, "optimal: use the height of the vapour that VMF grids imply.")
    prior_sigma: float | None = _setting(None, float, "optimal: the largest prior standard deviation, in ppm.")
    horizontal_length_km: float | None = _setting(None, float, "optimal: one correlation length, not a mix.")
    vertical_length_m: float | None = _setting(None, float, "optimal: the vertical correlation length.")
    zenith_noise_mm: float | None = _setting(None, float, "optimal: the error of a station's ZWD.")
    gradient_noise_mm: float | None = _setting(None, float, "optimal: the error of its gradients.")
    ray_noise_mm: float | None = _setting(None, float, "optimal: the error of one full SWD, at the zenith.")
    zhd_sigma_mm: float | None = _setting(
        None, float, "optimal: the error that the stations' ZHDs share.", -1e-300, 1000
    )
    zhd_slope_sigma_mm: float | None = _setting(
        None, float, "optimal: that error's slope with height, for each kilometre.", -1e-300, 1000
    )
    matrix_free: bool = _setting(False, bool, "No longer used: optimal solves networks of every size in one way.")
    samples: int = _setting(32, int, "No longer used: no uncertainty is drawn at random.", above=1)

    neighbours: int = _setting(4, int, "Nodes in each inverse-distance mean, such as 4, 8 or 12.", below=33)
    precision: str = _setting("float64", ("float64", "float32"), "Of a GPU's search for those nodes.")
    algorithm: str = _setting("art", ("art", "mart"), "Of the ART methods: add to the field, or multiply it.")
    sweeps: int = _setting(100, int, "The most ART sweeps.")
    min_improvement: float = _setting(
        0.1, float, "Stop ART when a sweep lowers the residual by less than this fraction; 0 never stops.", -1e-300, 1
    )
    relaxation: float = _setting(0.2, float, "ART relaxation; at most 1 for mart.", below=2)
    block_size: int = _setting(1, int, "Rows in an ART block.")
    edge_ratio: float = _setting(0.68, float, "hull: the mesh's edge length over the hull's mean edge.")
    solver: str = _setting("cholesky", ("cholesky", "svd", "art"), "voxel and voxel-poly: how to solve.")
    constraint_weight: float = _setting(1.0, float, "voxel and voxel-poly: a factor on the constraints' weights.")
    max_iterations: int = _setting(50, int, "voxel-vce: the most iterations of the weights.")

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is not None or field.default is not None:
                object.__setattr__(self, field.name, _checked(field, value))
        if self.algorithm == "mart" and self.relaxation > 1:
            raise InputError(f"relaxation must be at most 1 with the algorithm mart, not {self.relaxation:g}")

    @property
    def grid_files(self) -> dict[str, Path]:
        """The settings that name a file, with that file."""
        named = {"geoid": self.geoid, "terrain": self.terrain}
        words = UNKNOWN_GEOID, STATIONS_TERRAIN
        return {name: Path(value) for name, value in named.items() if isinstance(value, str) and value not in words}

    @property
    def needs_rays(self) -> bool:
        """Whether the method cannot take zenith delays and gradients as they are."""
        return self.method != "optimal"

    @property
    def maps_by_vmf(self) -> bool:
        """Whether mapped SWDs need VMF grids."""
        return self.mapping.startswith("vmf")

    @property
    def uses_least_squares(self) -> bool:
        """Whether the method solves dense normal equations, which it does on the CPU alone."""
        return self.method == "voxel-vce" or (self.method.startswith("voxel") and self.solver != "art")

    @classmethod
    def from_mapping(cls, values: Mapping[str, Any]) -> "Settings":
        """Settings from names and values, with a clear error for an unknown name."""
        known = [field.name for field in dataclasses.fields(cls)]
        if unknown := sorted(set(values) - set(known)):
            raise InputError(f"there is no setting named {', '.join(unknown)}; the settings are {', '.join(known)}")
        return cls(**values)

    def as_mapping(self) -> dict[str, Any]:
        """Plain values that JSON can hold and `from_mapping` takes back."""

        def plain(value: object) -> object:
            if isinstance(value, timedelta):
                return f"{value.total_seconds():.0f}s"
            return list(value) if isinstance(value, tuple) else value

        return {name: plain(value) for name, value in dataclasses.asdict(self).items()}


def _described(field: dataclasses.Field) -> str:
    kind = field.metadata["kind"]
    choices = f"{{{', '.join(map(repr, kind))}}}, " if isinstance(kind, tuple) else ""
    text = textwrap.fill(
        field.metadata["help"], 100, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False
    )
    return f"{field.name} : {choices}default {field.default!r}\n{text}"


Settings.__doc__ = "\n".join(
    [
        inspect.cleandoc(Settings.__doc__ or ""),
        "\nParameters\n----------",
        *map(_described, dataclasses.fields(Settings)),
    ]
)


def merged_settings(settings: Settings | None, options: dict[str, object]) -> Settings:
    """Settings, or the defaults, with some replaced by name."""
    return Settings.from_mapping(vars(settings or Settings()) | options)


def _checked(field: dataclasses.Field, value: Any) -> Any:
    name, kind = field.name, field.metadata["kind"]
    value = plain_scalar(value)
    if isinstance(kind, tuple):
        if not isinstance(value, str) or value not in kind:
            raise InputError(f"{name} must be one of {', '.join(kind)}; not {value!r}")
        return value
    if kind is timedelta:
        return duration(name, value)
    if kind is bool:
        if not isinstance(value, bool):
            raise InputError(f"{name} must be true or false, not {value!r}")
        return value
    if kind in (int, float):
        above, below = field.metadata["limits"]
        wanted = numbers.Integral if kind is int else numbers.Real
        if isinstance(value, bool) or not isinstance(value, wanted) or not above < float(value) < below:
            limits = f"between {round(above):g} and {below:g}" if below < math.inf else f"above {above:g}"
            raise InputError(
                f"{name} must be {'a whole number' if kind is int else 'a number'} {limits}, not {value!r}"
            )
        return kind(value)
    return _names(name, value) if kind == "names" else _CHECKS[kind](value)


def duration(name: str, value: Any) -> timedelta:
    """A whole number of seconds, from a timedelta or from text such as ``90s``, ``30min``, ``1h`` or ``1d``."""
    seconds = math.nan
    if type(value).__name__ == "timedelta64":  # NumPy's, which is too slow to import here
        value = value.astype("timedelta64[us]").item()
    if isinstance(value, timedelta):
        seconds = value.total_seconds()
    elif match := re.fullmatch(r"(\d+\.?\d*) *([a-z]+)", str(value).strip().lower()):
        seconds = round(float(match[1]) * _SECONDS.get(match[2], math.nan), 6)
    if not 1 <= seconds < 1e9 or seconds % 1:
        raise InputError(f"{name} must be a duration in whole seconds, such as 90s, 30min, 1h or 1d; not {value!r}")
    return timedelta(seconds=seconds)


def _numbers(name: str, value: Any) -> tuple[float, ...]:
    try:
        values = tuple(float(item) for item in (value.split(",") if isinstance(value, str) else value))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a list of numbers, not {value!r}") from None
    if not all(map(math.isfinite, values)):
        raise InputError(f"{name} must be finite, not {value!r}")
    return values


def _region(value: object) -> tuple[float, ...]:
    edges = _numbers("region", value)
    if len(edges) != 4 or not -90 <= edges[0] < edges[1] <= 90:
        raise InputError(f"region must be south, north, west, east in degrees, with south below north; not {value!r}")
    south, north, west, east = edges
    if not (-180 <= west <= 360 and -180 <= east <= 360 and 0 < (east - west) % 360 <= 120):
        raise InputError(f"region runs east from {west:g}° to {east:g}°, which must span between 0° and 120°")
    return south, north, west, east if 0 < east - west < 360 else west + (east - west) % 360


def _terrain(value: object) -> str:
    if not isinstance(value, str | os.PathLike) or not value:
        raise InputError(f"terrain must be a NetCDF file or {STATIONS_TERRAIN!r}, not {value!r}")
    return STATIONS_TERRAIN if value == STATIONS_TERRAIN else str(Path(value).expanduser().absolute())


def _geoid(value: Any) -> float | str:
    if isinstance(value, str) and value == UNKNOWN_GEOID:
        return value
    try:
        metres = float(value)
    except (TypeError, ValueError):
        name = os.fspath(value) if isinstance(value, str | os.PathLike) else ""
        if ".gtx" in name.lower() or os.sep in name or os.path.isfile(name):  # noqa: PTH113 (it never raises)
            return str(Path(name).expanduser().absolute())
        raise InputError(f"geoid must be a number of metres or a GTX file, not {value!r}") from None
    if not abs(metres) <= 150:
        raise InputError(f"geoid must be within 150 m of the ellipsoid, not {value!r}")
    return metres


def _heights(value: object) -> tuple[float, ...]:
    heights = _numbers("heights", value)
    if len(heights) < 3 or sorted(set(heights)) != list(heights) or not 3000 <= heights[-1] <= 30000:
        raise InputError(f"heights must be 3 or more rising values in metres, up to a top of 3 to 30 km; not {value!r}")
    return heights


def _names(setting: str, value: object) -> tuple[str, ...]:
    items = [value] if isinstance(value, str) else value
    if not isinstance(items, Collection) or not all(isinstance(item, str) for item in items):
        raise InputError(f"{setting} must be names, as text; not {value!r}")
    return tuple(sorted({name.strip() for item in items for name in item.split(",")} - {""}))


def _gradients(value: object) -> str:
    words = [word.strip() for word in str(value).lower().split(",")]
    if words in (["auto"], ["as-written"]):
        return words[0]
    others = [word for word in words if word not in _GRADIENT_STEPS]
    is_factor = len(others) == 1 and re.fullmatch(r"\d+\.?\d*(e[-+]?\d+)?", others[0]) and 0 < float(others[0]) < 1e6
    if len(set(words)) < len(words) or (others and not is_factor):
        steps = ", ".join(_GRADIENT_STEPS)
        raise InputError(f"gradients must be auto, as-written, or any of {steps} and a positive factor; not {value!r}")
    return ",".join([step for step in _GRADIENT_STEPS if step in words] + others)


_CHECKS: dict[str, Callable[[object], object]] = {
    "region": _region,
    "geoid": _geoid,
    "terrain": _terrain,
    "heights": _heights,
    "gradients": _gradients,
}
