"""One bad row, or one stray file, does not stop the rest."""

import gzip

import pytest

import gnss_tomo_gpu as gt
from tests.io import product_samples as products
from tests.io import samples
from tests.scenarios import write_era5

TRP = samples.trp(hours=(0, 1, 2))
METUTIL = products.METUTIL + products.METUTIL.splitlines()[-1].replace("35  1", "35  2") + "\n"
COST = products.cost(samples=((23, 45, 2400.0), (0, 0, 2410.0), (0, 15, 2420.0)))


def once(text, old, new):
    assert old in text
    return text.replace(old, new, 1)


@pytest.mark.filterwarnings("ignore::gnss_tomo_gpu.errors.DataWarning")
@pytest.mark.parametrize(
    ("reader", "good", "old", "new", "cause"),
    [
        (gt.read_tropo, TRP, "0.00100", "*******", "SIGMA_U is not a number"),
        (gt.read_tropo, TRP, " 0.10000 0.00100", "********0.00100", "expected values"),
        (gt.read_tropo, TRP, "0.10000 0.00100 2.40000", "9.99999 9.99999 9.99999", "TOTAL_U .m. is outside"),
        (gt.read_tropo, TRP, "0.10000 0.00100 2.40000", "0.00000 0.00000 2.30000", "are zero"),
        (gt.read_tropo, TRP, "02 04 00", "02 30 00", "the date"),
        (gt.read_tropo, products.SINEX, "2.5500", "******", "TROTOT '.*' is not a number"),
        (gt.read_tropo, products.SINEX, "2.5500", "0.0000", "ztd_m 0 is outside"),
        (gt.read_tropo, products.SINEX, "0.1 2.5500", "0.1*******", "expected 9 values"),
        (gt.read_tropo, products.OLD_SINEX, "3.0  -4.0", "0.0   0.0", "never estimated"),
        (gt.read_slants, products.SINEX, "500.0  8.0", "*****  8.0", "SLTWET"),
        (gt.read_residuals, products.SINEX, "8.0 -3.0", "8.0 9999", "residual_m 9.999 is outside"),
        (gt.read_tropo, COST, " 2400.0", "*******", "ztd_m '.*' is not a number"),
        (gt.read_tropo, COST, "FFFFFFFF", "00000044", "marks the delay as poor"),
        (gt.read_tropo, COST, " 23 45  0", " ** 45  0", "expected a whole sample"),
        (gt.read_tropo, METUTIL, "2400.00", "*******", "Total Zen"),
        (gt.read_stations, samples.crd(), "-6378237.00000", "**************", "Y is not a number"),
        (gt.read_orbits, samples.sp3(), "PG01", "P***", "not a satellite's name"),
        (gt.read_vmf, samples.vmf(), "2.2900", "******", "zhd_m is not a number"),
        (gt.read_met, products.rinex_met(), " 1000.0", "*******", "PR is not a number"),
        (gt.read_soundings, products.wyoming(), "   26.5", "*******", "temperature_K"),
        (gt.read_soundings, products.WYOMING_CSV, "26.5", "999.9", "temperature_K"),
        (gt.read_soundings, products.IGRA, " -105B", "*****B", "TEMP is not a number"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_a_bad_row_is_left_out_and_counted(save, reader, good, old, new, cause):
    whole = reader(save(good))
    with pytest.warns(gt.DataWarning, match=rf"left out 1 bad rows of \d+; the first is line \d+: .*{cause}"):
        rest = reader(save(once(good, old, new)))
    derived = ["height_m"] if reader is gt.read_soundings else []  # of levels that take theirs from their neighbours
    rest_rows, whole_rows = ({str(row) for row in table.drop(columns=derived).to_numpy()} for table in (rest, whole))
    assert rest_rows < whole_rows
    assert len(rest) == len(whole) - 1


def test_a_file_that_is_mostly_bad_is_refused_even_in_a_folder(tmp_path):
    (tmp_path / "good.TRP").write_text(TRP)
    (tmp_path / "bad.TRP").write_text(TRP.replace("0.00100", "*******", 4))
    with pytest.raises(gt.InputError, match=r"bad.TRP, line 7: SIGMA_U .*most of its 6 rows are bad"):
        gt.read_tropo(tmp_path)


STRAYS = {
    "README": b"One row a station and time, with ztd_m.\nstation, time, ztd_m\n",
    "about.txt": b"This folder has a file for each station and time of day, with its latitude and longitude.\n",
    "Thumbs.db": b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(100),
    "empty.TRP": b"",
    "report.xlsx": products.zipped(b"<xml/>", ["[Content_Types].xml", "xl/workbook.xml"]),
}


@pytest.mark.parametrize("name", STRAYS)
@pytest.mark.parametrize(
    ("reader", "content"),
    [(gt.read_tropo, TRP), (gt.read_slants, samples.SLANTS), (gt.read_soundings, samples.SOUNDINGS)],
    ids=["tropo", "slants", "soundings"],
)
def test_a_stray_is_skipped_in_a_folder_and_refused_by_name(tmp_path, reader, content, name):
    (tmp_path / name).write_bytes(STRAYS[name])
    with pytest.raises(gt.InputError, match=name):
        reader(tmp_path)
    (tmp_path / "data").write_text(content)
    for paths in (tmp_path, tmp_path / "*"):
        with pytest.warns(gt.DataWarning, match=f"skipped .*{name}"):
            assert reader(paths).equals(reader(tmp_path / "data"))
    with pytest.raises(gt.InputError, match=name):
        reader([tmp_path, tmp_path / name])


def test_strays_beside_a_weather_model_are_skipped(tmp_path):
    write_era5(tmp_path / "era5.nc")
    (tmp_path / "README").write_text("ERA5")
    with pytest.warns(gt.DataWarning, match="skipped .*README"):
        assert len(gt.read_model(tmp_path).times) == 1


def test_a_zip_of_several_files_is_read_as_a_folder(save):
    members = {"a.gz": gzip.compress(samples.trp((0,)).encode()), "b": samples.trp((1,)), "README": "two hours"}
    with pytest.warns(gt.DataWarning, match="skipped .*README"):
        assert gt.read_tropo(save(products.zip_of(members))).equals(gt.read_tropo(save(samples.trp())))
