import random
from contextlib import suppress

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import QTable, Table

from chopnod_dask import InputError
from chopnod_dask.catalogue.positions import positions_in, read_positions

ECSV = """\
# %ECSV 1.0
# ---
# datatype:
# - {name: ra, unit: hourangle, datatype: float64}
# - {name: dec, unit: arcmin, datatype: float64}
ra dec
5.5 -30
"""


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (path := tmp_path / "positions.csv").write_bytes(text.encode(encoding))
        return read_positions(path)

    return read


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("x,y\n30.5,4\n7,61.25\n", "utf-8"),
        ("X (pix),Y (pix)\r\n30.5,4\r\n\r\n7,61.25", "utf-8-sig"),
        ("My stars\ny;x\n4;30,5\n61,25;7\n", "utf-16"),
        ("My x and y\n  x (pix)   y (pix)\n 30.5 \t 4 \n7    61.25\n", "utf-8"),
        ("x\ty\n30.500\t4\n7\t61.250\n", "utf-8"),
        ("name,x,y\n#1,30.5,4\n#gone,1,1\n# 3 is faint\n#2,7,61.25\n", "utf-8"),
        ("# xcentroid\tycentroid\tflux\n30.5\t4\t1\n# a comment\n7\t61.25\t2\n", "utf-8"),
    ],
)
def test_pixels_as_people_save_them(read, text, encoding):
    found = read(text, encoding)
    assert (found.first.tolist(), found.second.tolist(), found.on_sky) == ([30.5, 7], [4, 61.25], False)


@pytest.mark.parametrize(
    "text",
    [
        "ra,dec\n82.5,-0.5",
        "RAJ2000,DEJ2000\n05 30 00,−00 30 00",
        "ra,dec\n5h30m00s,-0d30m00s",
        "RA (deg),Dec (deg)\n82:30:00,-00:30:00",
        "ra,dec\n82.5°,-0.5°",
        "x,y,ra,dec\n1,2,82.5,-0.5",
        "R.A.,Decl.\n05:30:00,-00:30:00",
        '#VizieR\n\n_RAJ2000\t_DEJ2000\tRAJ2000\tDEJ2000\ndeg\tdeg\t"h:m:s"\t"d:m:s"\n--\t--\t--\t--\n82.5\t-.5\t\t',
        'RAJ2000;DEJ2000\n"h:m:s";"d:m:s"\n---;---\n05 30 00;-00 30 00',
        "\\fixlen = T\n|   ra |  dec |\n|double|double|\n|  deg |  deg |\n   82.5   -0.5\n",
        ECSV,
    ],
)
def test_sky_coordinates_in_any_spelling(read, text):
    found = read(text)
    assert found.on_sky
    assert (*found.first, *found.second) == pytest.approx((82.5, -0.5))


@pytest.mark.parametrize("header", ["RA (B1950),Dec (B1950)", "RA1950,DE1950", "RA (B1950),Dec"])
def test_b1950_is_converted(read, header):
    # The Galactic centre, which was defined in B1950.
    found = read(f"{header}\n17:42:26.603,-28:55:00.45")
    assert (*found.first, *found.second) == pytest.approx((266.405, -28.936), abs=1e-3)


def test_a_votable_whose_rows_are_elsewhere_is_refused(read):
    stream = '<VOTABLE><RESOURCE><TABLE><DATA><BINARY><STREAM href="file:rows.bin"/>'
    with pytest.raises(InputError, match="rows are in another file"):
        read(stream)


def test_tables_bring_their_names_units_and_coordinate_systems():
    centre = Table({"id": [7], "place": SkyCoord([0], [0], unit="deg", frame="galactic")})
    found = positions_in(centre, "table")
    assert found.names == ["7"]
    assert (*found.first, *found.second) == pytest.approx((266.405, -28.936), abs=1e-3)
    assert positions_in(QTable({"ra": [np.pi] * u.rad, "dec": [0] * u.deg}), "table").first == [180]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "columns|empty"),
        ("1,2\n3,4", "no line names the columns"),
        ("x,y\n", "lists no positions"),
        ("x,y\n1,2\n3,", "line 3, y"),
        ("x,y\n1,1e999", "position 1.*impossible"),
        ("x,xcentroid,y\n1,2,3", "several columns could be x"),
        ("x (deg),y (deg)\n1,2", "must be in pixels"),
        ("ra (hours),dec\n5.5,2", "must be in degrees"),
        ("ra (B1900),dec (B1900)\n05:30:00,1", "'b1900' is neither"),
        ("ra (B1950),dec (J2000)\n05:30:00,1", "one coordinate is of B1950"),
        ("name x y mag\nstar 1 2", "3 cells under 4"),
        ("ra,dec\n10,91", "impossible"),
        ("ra,dec\n25:00:00,1", "not an angle"),
        ("x;y\n1.234;2", "could be 1234 or 1.234"),
        (ECSV.replace("datatype:\n", "datatype: [\n"), "cannot be read as ECSV"),
        (ECSV.replace("arcmin", "kg"), "column dec"),
        (ECSV.replace("-30", '""'), "each row needs one value"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(read, text, cause):
    with pytest.raises(InputError, match=f"positions.csv.*({cause})"):
        read(text)


def test_damaged_files_give_positions_or_an_input_error(read):
    draws, accepted = random.Random(0), 0
    pieces = [*',;\t\n"#:-+.e°hd 09\0é', "nan", "1e999", "9" * 400, "ra", "x", "(deg)", "string", ""]
    for _ in range(600):
        text = draws.choice(["name,x,y\na,1.5,2\nb,3,4\n", "ra;dec\n05:30:00,5;-00 30 00\n82,5;1\n", ECSV])
        for _ in range(draws.randint(1, 3)):
            at = draws.randrange(len(text))
            text = text[:at] + draws.choice(pieces) + text[at + draws.randrange(3) :]
        with suppress(InputError):
            found = read(text)
            assert len(found.first) == len(found.second) > 0
            assert np.isfinite([found.first, found.second]).all()
            accepted += 1
    assert 20 < accepted < 580
