"""Delimited tables, from files and in memory."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from gnss_tomo_gpu.errors import DataWarning, InputError
from gnss_tomo_gpu.io.readers import (
    check_slants,
    check_soundings,
    read_met,
    read_residuals,
    read_slants,
    read_soundings,
    write_slants,
)
from tests.io.samples import RESIDUALS, SLANTS, SOUNDINGS

pytestmark = pytest.mark.filterwarnings("error")

HEADER, _, ROWS = SLANTS.partition("\n")
EUROPEAN = SLANTS.replace(",", ";").replace(".", ",")


def with_times(first, second):
    return SLANTS.replace("2024-02-03T12:00:00Z", first).replace("2024-02-13T00:30:00Z", second)


def in_memory(text):
    return pd.read_csv(io.StringIO(text), dtype={"station": str}, keep_default_na=False, na_values=[""])


SPELLINGS = {
    "decimal commas": EUROPEAN,
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', EUROPEAN).replace(";", ","),
    "thousands with dots": EUROPEAN.replace("1250,5", "1.250,5"),
    "thousands with commas": SLANTS.replace("1250.5", '"1,250.5"'),
    "thousands with spaces": SLANTS.replace("1250.5", "1\u00a0250.5"),
    "tabs": SLANTS.replace(",", "\t"),
    "aligned with spaces": SLANTS.replace(",", "   "),
    "padded": SLANTS.replace(",", " , "),
    "capitals and brackets": HEADER.upper().replace("_M", " (m)") + "\n" + ROWS,
    "columns reversed": "\n".join(",".join(line.split(",")[::-1]) for line in SLANTS.splitlines()),
    "rows reversed": "\n".join([HEADER, *ROWS.splitlines()[::-1]]),
    "title": 'Slants by "time, station\n\n' + SLANTS,
    "empty rows": SLANTS.replace("\n", "\n\n,,,\n  \n"),
    "trailing commas": HEADER + "\n" + ROWS.replace("\n", ",\n"),
    "header repeated": SLANTS.replace("0.002\n", f"0.002\n{HEADER}\n"),
    "longitudes to 360": SLANTS.replace("-70.5", "289.5"),
    "negative azimuths": SLANTS.replace("350", "-10"),
    "typeset minus": SLANTS.replace(",-", ",\u2212"),
    "zones": with_times("2024-02-03 20:00+08:00", "2024-02-12 21:30 UTC-3"),
    "day first": with_times("03/02/2024 12:00", "13/02/2024 00:30"),
    "month first": with_times("2/3/24 12:00 PM", "2/13/24 12:30 AM"),
    "dotted dates": with_times("03.02.2024 12:00:00", "2024.02.13. 0:30"),
    "month names": with_times("3-Feb-2024 12:00", '"Tue, February 13th, 2024 00:30 GMT"'),
    "compact times": with_times("202402031200", "20240213T003000Z"),
}


def test_slant_values(save):
    table = read_slants(save(SLANTS))
    assert table.columns.tolist() == HEADER.split(",")
    assert table["station"].tolist() == ["0012", "NA", "NA"]
    assert table["time"].dtype == "datetime64[ns]"
    expected = [pd.Timestamp("2024-02-13 00:30"), "NA", "G01", -33.25, -70.75, 480, 181.125, 12.5, 0.55, 0.005]
    assert table.iloc[2].tolist() == expected


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_give_the_same_table(save, spelling):
    assert_frame_equal(read_slants(save(SPELLINGS[spelling])), read_slants(save(SLANTS)))


FAULTS = {
    "line 2: time '03/02/2024 12:00' is ambiguous": with_times("03/02/2024 12:00", "04/02/2024 12:00"),
    "line 4: time .* another order": with_times("13/02/2024 12:00", "02/14/2024 12:00"),
    "line 4: time '45335.5' is not a date": with_times("2024-02-03", "45335.5"),
    "line 2: time .* is not a date": with_times("2024-02-03 12:00 CET", "2024-02-04"),
    "line 2: swd_m 212.5 .* millimetres": SLANTS.replace("0.2125", "212.5"),
    "line 3: swd_m 2.5 .* wet delay alone": SLANTS.replace("0.125", "2.5"),
    "line 6: swd_m 'wet' is not a number": "Title\n\n" + SLANTS.replace("0.55", "wet"),
    "line 4: swd_m is blank": SLANTS.replace("0.55", ""),
    "line 2: station is blank": SLANTS.replace("0012", " "),
    "line 3: elevation_deg 0 must be above zero": SLANTS.replace(",75,", ",0,"),
    "line 2: the row has more cells": SLANTS.replace(".", ","),
    "line 4: the row has more cells": SLANTS.replace("0.55", "0,55"),
    "line 3: a quotation mark": SLANTS.replace("E11", '"E11'),
    "latitude '-33.125' is ambiguous": SLANTS.replace("0.55", '"0,55"'),
    "no column swd_m": SLANTS.replace("swd_m", "swd_mm"),
    "2 columns named swd_m": SLANTS.replace("sigma_m", "SWD_M"),
    "line 1: there are no rows": HEADER,
}


@pytest.mark.parametrize("cause", FAULTS)
def test_faults_are_named(save, cause):
    with pytest.raises(InputError, match=cause):
        read_slants(save(FAULTS[cause]))


def test_repeats_are_counted(save):
    clean = read_slants(save(SLANTS))
    with pytest.warns(DataWarning, match="left out 3 slants"):
        assert_frame_equal(read_slants([save(SLANTS), save(EUROPEAN)]), clean)
    with pytest.warns(DataWarning, match="kept 1 slants"):
        assert len(read_slants(save(SLANTS + ROWS.splitlines()[2].replace("0.55", "0.56")))) == 4


def test_one_name_in_two_spellings_is_one_station(save):
    for spellings, name in [(("Pe\u0301cs", "P\u00e9cs"), "P\u00e9cs"), (("12843.0", "12843"), "12843")]:
        table = read_slants(save(SLANTS.replace("0012", spellings[0]).replace("NA", spellings[1])))
        assert table["station"].cat.categories.tolist() == [name]


def test_files_must_agree_on_having_sigmas(save):
    with pytest.raises(InputError, match="no sigma_m"):
        read_slants([save(SLANTS), save(SLANTS.replace("sigma_m", "other"))])


@pytest.mark.parametrize("name", ["slants.csv", "slants.csv.gz"])
def test_written_slants_read_back(tmp_path, name):
    table = check_slants(in_memory(SLANTS).replace({"station": {"NA": 'Pécs, "roof"'}}))
    write_slants(table, tmp_path / name)
    assert_frame_equal(read_slants(tmp_path / name), table)
    assert pd.read_csv(tmp_path / name)["swd_m"].tolist() == [0.2125, 0.125, 0.55]


def test_tables_in_memory_are_normalised_and_left_alone(save):
    zoned = in_memory(SLANTS).assign(time=lambda table: pd.to_datetime(table["time"]).dt.tz_convert("Asia/Tokyo"))
    for table in (in_memory(SLANTS.replace("-70.5", "289.5")), zoned[::-1].set_axis([7, 7, 7])):
        before = table.copy()
        checked = check_slants(table)
        assert_frame_equal(checked, read_slants(save(SLANTS)))
        checked.loc[0, "swd_m"] = 9.0
        assert_frame_equal(table, before)
    assert check_slants(zoned[:0]).empty
    assert_frame_equal(check_soundings(in_memory(SOUNDINGS)[::-1]), read_soundings(save(SOUNDINGS)))


def test_faults_in_memory():
    table = in_memory(SLANTS)
    for bad, cause in [
        (table.assign(swd_m=[0.1, np.nan, 0.1]), "row 1: swd_m is blank or NaN"),
        (table.assign(height_m=np.inf), "row 0: height_m inf"),
        (table.assign(time=1.5), "not a date"),
        (pd.concat([table, table]).assign(azimuth_deg=3.0, elevation_deg=0.5), "radians"),
        (table.to_numpy(), "must be a pandas DataFrame"),
    ]:
        with pytest.raises(InputError, match=cause):
            check_slants(bad)


def test_sounding_values(save):
    table = read_soundings(save(SOUNDINGS))
    assert table.iloc[1].tolist() == ["03005", pd.Timestamp("2024-02-03 11:00"), 60.125, -1.25, 1450, 850, 270.5, 265]
    assert table["pressure_hPa"].isna().tolist() == [False, False, True]
    with pytest.warns(DataWarning, match="left out 1 rows"):
        assert read_soundings(save(SOUNDINGS.replace(",265", ",")))["height_m"].tolist() == [80, 5500]
    with pytest.raises(InputError, match=r"line 2: temperature_K 6\.35 .* kelvin"):
        read_soundings(save(SOUNDINGS.replace("279.5", "6.35")))
    with pytest.raises(InputError, match="line 3: dewpoint_K 285 is above the temperature"):
        read_soundings(save(SOUNDINGS.replace(",265", ",285")))


def test_residual_values(save):
    assert read_residuals(save(RESIDUALS)).iloc[:, 2:].to_numpy().tolist() == [["G01", 0.003], ["G02", -0.004]]


@pytest.mark.parametrize("title", ["temperature_C", "Temperature (°C)", "height_km"])
def test_an_optional_column_in_another_unit_is_not_dropped_silently(title, tmp_path):
    (tmp_path / "met.csv").write_text(f"station,time,pressure_hPa,{title}\nA,2024-02-14T12:00,1001.5,8.4\n", "utf-8")
    with pytest.warns(DataWarning, match=re.escape(f"the column {title!r} is not used: convert it")):
        assert read_met(tmp_path / "met.csv")["pressure_hPa"].tolist() == [1001.5]
