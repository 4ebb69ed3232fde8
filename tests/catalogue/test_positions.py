import os
import random
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import QTable, Table

from chopnod_dask import InputError
from chopnod_dask.catalogue.targets.position_files import read_positions
from chopnod_dask.catalogue.targets.positions import positions_in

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
    def read(text, encoding="utf-8", **options):
        (path := tmp_path / "positions.csv").write_bytes(text.encode(encoding))
        return read_positions(path, **options)

    return read


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("x,y\n30.5,4\n7,61.25\n", "utf-8"),
        ("X (pix),Y (pix)\r\n30.5,4\r\n\r\n7,61.25", "utf-8-sig"),
        ("My stars\ny;x\n4;30,5\n61,25;7\n", "utf-16"),
        ("My x and y\n  x (pix)   y (pix)\n 30.5 \t 4 \n7    61.25\n", "utf-8"),
        ("name,x,y\na,30.5,4\nb,7,61.25\nTotal,37.5,65.25\n", "utf-8"),
        ("x,y,flux\n30.5,4,1\n7,61.25,2\nTOTAL:,,3\n", "utf-8"),
        ("x,y,l,b\n30.5,4,1,1\n7,61.25,2,2\n", "utf-8"),
        (
            "#   1 X_IMAGE  Along x  [pixel]\n#   2 Y_IMAGE  Along y  [pixel]\n  31.5  5\n  8  62.25\n",
            "utf-8",
        ),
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


CENTRE, CENTRE_1950 = (266.405, -28.936), (265.61085, -28.91679)
"""The origin of Galactic coordinates, in J2000 and in B1950."""


def votable(systems, attributes, place):
    fields = "".join(f'<FIELD name="{name}" datatype="double" {attributes}/>' for name in ("RA", "DEC"))
    rows = "<TABLEDATA><TR><TD>{}</TD><TD>{}</TD></TR></TABLEDATA>".format(*place)
    table = f"<TABLE>{fields}<DATA>{rows}</DATA></TABLE>"
    return f'<VOTABLE version="1.3"><RESOURCE>{systems}{table}</RESOURCE></VOTABLE>'


OLD, NEW = '<COOSYS ID="old" system="eq_FK4" equinox="B1950"/>', '<COOSYS ID="new" system="eq_FK5"/>'


@pytest.mark.parametrize(
    "text",
    [
        votable(OLD, 'unit="deg"', CENTRE_1950),
        votable(NEW + OLD, 'ref="old"', CENTRE_1950),
        votable(OLD + NEW, 'ref="new" unit="degrees"', CENTRE),
        "l,b\n0,0",
        "x,y,GLON,GLAT,B\n1,1,00:00:00,00:00:00,12",
        "\\EQUINOX = 'B1950'\n|   ra    |   dec   |\n|  double |  double |\n 265.61085 -28.91679\n",
        "# 1 X_IMAGE\n# 2 Y_IMAGE\n# 3 ALPHA_B1950\n# 4 DELTA_B1950 Old [deg]\n1 1 265.61085 -28.91679",
    ],
    ids=range(7),
)
def test_the_system_that_a_file_states_is_used(read, text):
    found = read(text)
    assert (*found.first, *found.second) == pytest.approx(CENTRE, abs=1e-3)


def test_a_votable_with_two_systems_must_say_which(read):
    with pytest.raises(InputError, match="several systems"):
        read(votable(OLD + NEW, "", CENTRE))


@pytest.mark.parametrize(
    ("number", "cards"),
    [(2, {"RADESYS": "FK4"}), (2, {"EQUINOX": 1950.0}), (0, {"RADECSYS": "FK4"}), (2, {"EPOCH": 1950.0})],
)
def test_a_fits_tables_system_is_used(tmp_path, number, cards):
    tables = Table({"header": ["text"]}), Table(rows=[CENTRE_1950], names=["RA", "DEC"])
    hdus = fits.HDUList([fits.PrimaryHDU(), *map(fits.table_to_hdu, tables)])
    hdus[number].header.update(cards)
    hdus.writeto(tmp_path / "old.fits")
    found = read_positions(tmp_path / "old.fits")
    assert (*found.first, *found.second) == pytest.approx(CENTRE, abs=1e-3)


@pytest.mark.parametrize("text", ["ra,dec\n82.5,-0.5", ECSV, votable("", "", (82.5, -0.5))], ids=range(3))
def test_a_pipe_is_read(text):
    source, sink = os.pipe()
    with os.fdopen(source), os.fdopen(sink, "w") as writer:
        writer.write(text)
        writer.close()
        assert read_positions(Path(f"/dev/fd/{source}")).first == pytest.approx([82.5])


@pytest.mark.parametrize(
    ("text", "radii"),
    [
        ("x,y,radius\n1,2,3.5", ((3.5,), False)),
        ("x;y;Radius (arcmin)\n1;2;0,5", ((30,), True)),
        ("x,y,radius,radius_arcsec\n1,2,3,4", ((4,), True)),
        ("name,x,y,radius,error_method\na,1,2,3,none\na,1,2,6,none", ((6,), False)),
    ],
)
def test_a_column_gives_each_sources_radius(read, text, radii):
    assert read(text, with_radii=True).radii == radii


def test_a_column_of_radii_is_judged_only_where_it_is_used(read):
    text = "x,y,radius\n1,2,3\n4,5,0"
    assert [problem.code for problem in read(text).problems] == ["radius-column-unused"]
    with pytest.raises(InputError, match="line 3, radius: a radius must be positive"):
        read(text, with_radii=True)
    with pytest.raises(InputError, match="no column radius"):
        read("x,y\n1,2", with_radii=True)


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
        ("x,x,y\n1,2,3", "several columns could be x"),
        ("x (deg),y (deg)\n1,2", "must be in pixels"),
        ("ra,dec (hours)\n5.5,2", "must be in degrees"),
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
