"""What DS9's files mean, and how regions are drawn."""

import tracemalloc
import warnings

import numpy as np
import pytest
import regions
from astropy import units as u
from astropy.nddata import CCDData
from scenes import noise, sky_wcs

from chopnod_dask import ChopNodWarning, InputError, photometry
from chopnod_dask.catalogue.targets.ds9 import read_outlines
from chopnod_dask.catalogue.targets.figures import Polygon, painted
from chopnod_dask.core.box import Box

SHAPE = 64, 64
FLAT = 1 + noise(SHAPE, 1e-6)


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "a.reg").write_text(text)
        return tmp_path / "a.reg"

    return save


@pytest.mark.parametrize(
    ("properties", "name", "is_background"),
    [
        ("text={007}", "007", False),
        ("text={1e3; a background #2} color=#ff0000", "1e3; a background #2", False),
        ('text="physical"', "physical", False),
        ("the background is bad here; it's a pity", "2", False),
        ("background galaxy", "2", False),
        ("background", None, True),
        ('dashlist=8 3 font="times 10 bold" background text={sky} # by eye', None, True),
        ("source=0", None, True),
    ],
)
def test_properties_are_told_from_words(saved, properties, name, is_background):
    found = read_outlines(saved(f"global source=1\nimage; circle(5,5,2); circle 9 9 2 # {properties}"))
    assert (found.labels[1:], len(found.backgrounds)) == (([], 1) if is_background else ([name], 0))


def test_what_has_no_area_is_passed_over(saved):
    found = read_outlines(
        saved(
            "image\nline(1,1,9,1) # line=1 1 text={10 pc}\n# vector(1,1,5,0) vector=1\nruler(1,1,9,9)\n"
            "point(5,5) # point=cross 11\nbox point 3 3\n# circle(1,1,1); circle(2,2,2)\n"
            "# composite(9,9,0) || composite=1\ncircle(9,9,2) || # color=red; -box(9,9,1,1)"
        )
    )
    assert (len(found.sources), len(found.exclusions)) == (1, 1)
    assert [(problem.code, problem.values) for problem in found.problems] == [
        ("points-not-measured", {"count": 2})
    ]


def test_a_refusal_names_the_line(saved):
    with pytest.raises(InputError, match=r"a\.reg: .*line 3: 'cirle"):
        read_outlines(saved("image\ncircle(1,2,3)\ncirle(1,2,3)"))


def test_each_shape_has_its_area(saved):
    text = (
        "image\nannulus(30.2,30,0,4,9)\nellipse(30,31,0,0,3,2,9,6,25)\nbox(30,30,4,2,12,9,33)\n"
        "box(30,30,7.3,0.4)\npolygon(10,10,40,40,40,10,10,40)"
    )
    table = photometry(FLAT, regions=saved(text), annulus="none")
    areas = [16 * np.pi, 65 * np.pi, 6 * np.pi, 48 * np.pi, 100, 2.92, 450]
    assert table["flux"].value == pytest.approx(areas, rel=2e-3)
    assert not table["flag"].any()


def test_a_polygon_covers_what_the_package_regions_says():
    corners = np.array([[-3.2, 14.6, 7.1, 22.0, 4.5], [2.3, -4.0, 6.5, 15.0, 11.5]])
    region = regions.PolygonPixelRegion(regions.PixCoord(*corners))
    expected = region.to_mask("subpixels", 40).to_image((12, 16))
    assert painted(Polygon(corners), Box(0, 12, 0, 16)) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("system", ["galactic", "fk4", "icrs"])
def test_an_angle_is_counted_in_the_regions_own_system(saved, system, mirrored):
    wcs = sky_wcs(SHAPE, arcsec=1, angle=20)
    wcs.wcs.cdelt = wcs.wcs.cdelt * [-1 if mirrored else 1, 1]
    centre = wcs.pixel_to_world(31, 33).transform_to(system)
    east, north = (
        each.arcsec
        for each in centre.spherical_offsets_to(
            wcs.pixel_to_world(*np.indices(SHAPE)[::-1]).transform_to(system)
        )
    )
    # The ridge runs at 30° from west through north.
    across = north * np.cos(np.radians(30)) + east * np.sin(np.radians(30))
    image = CCDData(FLAT * np.exp(-((across / 8) ** 4)), wcs=wcs, unit="Jy")
    place = f"{centre.spherical.lon.deg},{centre.spherical.lat.deg}"
    text = f'{system}\nbox({place},40",4",30)\nellipse({place},20",2",30)'
    table = photometry(image, regions=saved(text), annulus="none")
    assert table["flux"].value == pytest.approx([160, 40 * np.pi], rel=0.005)
    given = regions.RectangleSkyRegion(centre, 40 * u.arcsec, 4 * u.arcsec, 30 * u.deg)
    assert photometry(image, regions=given, annulus="none")["flux"][0] == pytest.approx(160, rel=0.005)


@pytest.mark.parametrize(
    ("text", "options", "area"),
    [
        ("circle(32,32,2000)", {"annulus": "none"}, np.pi * 2000**2),
        ("box(32,32,2800,2800,30)", {}, 2800**2),
        ("box(-1460,32,3000,900,0)", {}, 3000 * 900),
        ("circle(32,32,5)", {"annulus": (10, 6000)}, np.pi * 25),
    ],
)
def test_a_large_region_on_a_small_image_takes_little_memory(saved, text, options, area):
    path = saved(f"image\n{text}")
    tracemalloc.start()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ChopNodWarning)
            (row,) = photometry(FLAT, regions=path, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 100e6
    assert (row["radius"], row["flag"] & 1) == (pytest.approx(np.sqrt(area / np.pi), rel=1e-3), 1)


def test_the_ring_of_a_large_region_lies_where_a_small_ones_would(saved):
    # The circle's radius is 400, so its ring runs from 600 to 1000 pixels from its centre.
    ramp = np.tile(np.arange(1200.0), (16, 1)) + noise((16, 1200), 1e-3)
    (row,) = photometry(ramp, regions=saved("image\ncircle(1,8,400)"))
    assert row["background"] == pytest.approx(800, abs=8)
