"""The public readers. Each takes files, folders or globs, recognises formats by content, and returns a DataFrame.

Times are UTC, angles are in degrees, and every other unit is in its column's name. A bad file raises InputError.
"""

from collections.abc import Sequence
from typing import cast

import pandas as pd

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io import joining, overlaps
from gnss_tomo_gpu.io.files import InputFile, Paths, find_files
from gnss_tomo_gpu.io.formats.program_output import ProgramOutput
from gnss_tomo_gpu.io.formats.registry import ParsedFile, parse_each, parse_file
from gnss_tomo_gpu.io.gradient_conventions import PRODUCER, in_standard_form
from gnss_tomo_gpu.io.read_ahead import Job, reading_ahead
from gnss_tomo_gpu.io.rows import Rows
from gnss_tomo_gpu.io.tables import delay_table, profile_table, residual_table
from gnss_tomo_gpu.io.tables.schema import Origin
from gnss_tomo_gpu.io.tables.slant_table import check_slants as check_slants
from gnss_tomo_gpu.io.tables.slant_table import write_slants as write_slants
from gnss_tomo_gpu.io.tables.sounding_table import check_soundings as check_soundings
from gnss_tomo_gpu.physics.geoid import egm96
from gnss_tomo_gpu.physics.residuals import one_way_residuals
from gnss_tomo_gpu.physics.slants import locate_stations
from gnss_tomo_gpu.physics.station_names import with_one_name_each
from gnss_tomo_gpu.physics.total_slants import with_dry_part_off, zenith_samples
from gnss_tomo_gpu.physics.wet_delay import zenith_wet_delays
from gnss_tomo_gpu.settings import Settings


def read_tropo(paths: Paths, *, gradients: str = "auto") -> pd.DataFrame:
    """`station, time, ztd_m, zhd_m, zwd_m, ztd_sigma_m, gradient_north_m, gradient_east_m, pressure_hPa`, then
    `latitude, longitude` and ellipsoidal `height_m`; NaN where unknown.

    Sorted by station and time. Where files overlap, the one whose estimates run latest wins, unless its formal error
    shows that it has not converged. A station that has both a four- and a nine-character name takes the longer, and
    two sites that share a name are told apart. Gradients are converted from their producer's convention, or as
    ``gradients`` says (see `Settings`); ``attrs["gradients"]`` tells how.

    A PPP program's files are joined by station, and a last column `gradient_mapping` names their gradients' mapping.
    """
    gradients = Settings(gradients=gradients).gradients
    return in_standard_form(read_tropo_as_written(paths), gradients)


def read_tropo_as_written(paths: Paths) -> pd.DataFrame:
    """As `read_tropo`, but with the gradients as the files have them, and a last column that names their producer."""
    files = _by_age(parse_files(paths, "zenith delays"))
    if not (tables := [file.rows for file in files if len(file.rows)]):
        parts = " and ".join(files[0].output.parts() if files[0].output else ())
        advice = "give PRIDE's ztd file or GipsyX's tdp file with it; RTKLIB needs pos1-tropopt=est-ztdgrad"
        raise InputError.in_file(files[0].path, f"it holds {parts}, but no zenith delays: {advice}")
    return _newest_delays(joining.with_companions(with_one_name_each(_join(tables)), _outputs(files)))


def residuals_beside(files: Sequence[ParsedFile]) -> pd.DataFrame | None:
    """Those that came with some zenith delays, as `read_residuals` would return them."""
    table = joining.newest_part(_outputs(files), "residuals")
    return None if table is None else sorted_residuals([table])


def check_tropo(table: pd.DataFrame) -> pd.DataFrame:
    """A checked copy of a table of zenith delays, as `read_tropo_as_written` would return it."""
    return _newest_delays(with_one_name_each(delay_table.checked(table, Origin("delay")).frame()))


def _newest_delays(table: pd.DataFrame) -> pd.DataFrame:
    return overlaps.merge_delays(table).reindex(columns=[*delay_table.names_in(table), PRODUCER])


def read_stations(paths: Paths) -> pd.DataFrame:
    """`station, latitude, longitude` and ellipsoidal `height_m`, sorted by station. The newest file wins."""
    return overlaps.merge_stations(_join(_oldest_first(paths, "stations")))


def read_orbits(paths: Paths) -> pd.DataFrame:
    """`time, satellite` and Earth-fixed `x_m, y_m, z_m`, sorted by time and satellite.

    Where files overlap, an observed position beats a predicted one, and then the newer file wins.
    """
    tables = [table.assign(file_rank=rank) for rank, table in enumerate(_oldest_first(paths, "orbits"))]
    return overlaps.merge_orbits(_join(tables))


def read_vmf(paths: Paths) -> pd.DataFrame:
    """`time, latitude, longitude, ah, aw, zhd_m, zwd_m`, sorted by the first three. Longitudes are as in the file.

    VMF3 grids add a `version` of 3, and an orography file among them the nodes' ellipsoidal `height_m`.
    """
    files = _by_age(parse_files(paths, "VMF grids"))
    if not (grids := [file.rows for file in files if "time" in file.rows]):
        raise InputError.in_file(files[0].path, "it is the orography of a VMF grid; give the grids with it")
    joining.require_one_grid([file.rows.frame() for file in files if file.format_name == "VMF grid"])
    table = overlaps.keep_newest(_join(grids), ["time", "latitude", "longitude"])
    return joining.with_heights(table, [file.rows.frame() for file in files if "time" not in file.rows])


def read_met(paths: Paths) -> pd.DataFrame:
    """`station, time, pressure_hPa, temperature_K, relative_humidity_percent` and the barometer's `height_m`.

    NaN where unknown. Sorted by station and time. Where files overlap, the one that runs latest wins. Where a
    RINEX file's marker name is no station code, `station` is from the file's name, and a column `marker` follows.
    """
    table = with_one_name_each(_join(_oldest_first(paths, "surface weather")))
    return overlaps.keep_newest(table, ["station", "time"])


def read_slants(paths: Paths) -> pd.DataFrame:
    """`time, station, satellite, latitude, longitude, height_m, azimuth_deg, elevation_deg, swd_m`.

    Sorted by the first three, with categorical names. `sigma_m` follows if the files have it. Total delays
    lose the hydrostatic part that their file gives, or else that of a standard atmosphere.
    """
    slants = read_slants_as_written(paths)
    if "std_m" not in slants:
        return slants
    samples = zenith_samples(slants)
    return with_dry_part_off(slants, samples, zenith_wet_delays(samples, locate_stations(samples, None), geoid=egm96()))


def read_slants_as_written(paths: Paths) -> pd.DataFrame:
    """As `read_slants`; but total delays keep their `TOTAL_COLUMNS`, and have only a rough `swd_m`."""
    tables = {file.path: file.rows for file in parse_files(paths, "slants")}
    without_sigma = [path for path, table in tables.items() if "sigma_m" not in table]
    if 0 < len(without_sigma) < len(tables):
        raise InputError.in_file(without_sigma[0], "it has no sigma_m, though other slant files do")
    table = _join(list(tables.values()))
    return overlaps.sort_rays(with_one_name_each(table) if len(tables) > 1 else table, "slants")


def read_soundings(paths: Paths | Sequence[ParsedFile]) -> pd.DataFrame:
    """`station, time, latitude, longitude, height_m, pressure_hPa, temperature_K, dewpoint_K`.

    Sorted by station, time and height, which is above sea level.
    """
    return overlaps.sort_levels(_join([file.rows for file in parse_files(paths, "soundings")]))


def read_profiles(paths: Paths) -> pd.DataFrame:
    """Measured profiles: `station, time, latitude, longitude, height_m, wet_refractivity_ppm, sigma_ppm`.

    From any format of soundings, or from tables of any humidity (docs/inputs.md). Sorted by station, time and height,
    which is above sea level. A sigma that is not given is NaN.
    """
    return check_profiles(*(file.rows for file in parse_files(paths, "profiles")))


def check_profiles(*tables: pd.DataFrame | Rows) -> pd.DataFrame:
    """One checked table, as `read_profiles` would return it, from tables of soundings or profiles."""
    return overlaps.sort_levels(_join([profile_table.checked(table, Origin("profile")) for table in tables]))


def read_residuals(paths: Paths) -> pd.DataFrame:
    """Post-fit residuals: `time, station, satellite, residual_m`, sorted by the first three.

    `azimuth_deg` and `elevation_deg` follow if the files have them.
    Double differences, from all the files together, become one-way residuals.
    """
    files = parse_files(paths, "residuals")
    tables = [file.rows for file in files if file.output is None]
    of_programs = joining.newest_part(_outputs(files), "residuals")
    return sorted_residuals(tables if of_programs is None else [*tables, of_programs])


def check_residuals(table: pd.DataFrame) -> pd.DataFrame:
    """A checked copy of a table of residuals, as `read_residuals` would return it."""
    return sorted_residuals([residual_table.checked(table, Origin("residual"))])


def sorted_residuals(tables: Sequence[pd.DataFrame | Rows]) -> pd.DataFrame:
    """One table of one-way residuals, from checked ones of either kind."""
    one_way = [table for table in tables if "reference_station" not in table]
    if differenced := [table for table in tables if "reference_station" in table]:
        one_way.append(one_way_residuals(with_one_name_each(_join(differenced))))
    return overlaps.sort_rays(with_one_name_each(_join(one_way)), "residuals")


def parse_found(files: list[InputFile], holds: str, *, optional: bool = False) -> list[ParsedFile]:
    """Files that should hold a kind of data. Strays are skipped, as in `read_each`."""
    with reading_ahead(Job(file.path, holds) for file in files):
        return parse_each(files, lambda path: parse_file(path, holds), optional=optional)


def parse_files(paths: Paths | Sequence[ParsedFile], holds: str) -> list[ParsedFile]:
    """Those of some paths, unless they are parsed already."""
    if isinstance(paths, list) and paths and isinstance(paths[0], ParsedFile):
        return paths
    return parse_found(find_files(cast(Paths, paths)), holds)


def _outputs(files: Sequence[ParsedFile]) -> list[ProgramOutput]:
    return [file.output for file in files if file.output is not None]


def _by_age(files: list[ParsedFile]) -> list[ParsedFile]:
    return sorted(files, key=lambda file: file.age)


def _oldest_first(paths: Paths, holds: str) -> list[Rows]:
    return [file.rows for file in _by_age(parse_files(paths, holds))]


def _join(tables: Sequence[pd.DataFrame | Rows]) -> pd.DataFrame:
    return Rows.joined([Rows.of(table) for table in tables]).frame()
