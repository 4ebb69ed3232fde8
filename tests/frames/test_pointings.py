import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.utils import pixel_to_pixel
from scenes import noise, off, photometry, sky_of, sky_wcs, star_field, stars, write_frame
from scipy import ndimage

from chopnod_dask import InputError, reconstruct, reconstruct_files
from chopnod_dask.core.frame import Frame

SIDE = 280
GRID = sky_wcs((SIDE, SIDE))
SOURCES = [(80.3, 90.6, 50), (140, 140.5, 80), (196.8, 101.2, 30), (120.4, 205.1, 60), (181, 176, 40)]


def pointing(path, sky, x, y, angle=0.0, arcsec=1.0, side=64, throw=(13, 5), sigma=0.005):
    """A frame in Jy per pixel, of a sky in Jy per pixel of GRID."""
    centre = GRID.pixel_to_world(x, y)
    wcs = sky_wcs((side, side), (centre.ra.deg, centre.dec.deg), arcsec, angle)
    rows, columns = np.indices((side, side))

    def beam(k):
        across, up = pixel_to_pixel(wcs, GRID, columns + k * throw[0], rows + k * throw[1])
        return ndimage.map_coordinates(sky, [up, across], order=3) * arcsec**2

    frame = 2 * beam(0) - beam(1) - beam(-1) + noise((side, side), sigma, [int(x), int(y)])
    return write_frame(path, frame, throw, BUNIT="Jy/pixel", **wcs.to_header())


def raster(folder, sky):
    places = [(60 + 40 * i, 60 + 40 * j) for i in range(5) for j in range(5)]
    return [pointing(folder / f"{k}.fits", sky, x, y, 37 * k) for k, (x, y) in enumerate(places)]


def grid_file(folder):
    header = fits.Header({"NAXIS1": SIDE, "NAXIS2": SIDE}) + GRID.to_header()
    header.totextfile(folder / "grid.hdr")
    return folder / "grid.hdr"


def made_up_sky(request):
    y, x = np.indices((SIDE, SIDE)) - SIDE / 2
    return 0.4 * np.exp(-(x**2 + y**2) / 40**2)


def real_sky(request):
    image = fits.getdata(request.getfixturevalue("shared_data") / "skies" / "w5.fits")[300:580, 400:680]
    image = ndimage.gaussian_filter(np.nan_to_num(image.astype(float) - np.nanmin(image)), 1.2)
    return 0.5 * image / np.percentile(image, 99)


@pytest.mark.parametrize("backdrop", [made_up_sky, real_sky])
def test_a_raster_of_turned_pointings_is_one_seamless_mosaic(request, tmp_path, fitsverify, backdrop):
    truth, output = backdrop(request) + stars((SIDE, SIDE), SOURCES, 1.8), tmp_path / "sky.fits"
    summary = reconstruct_files(raster(tmp_path, truth), output, grid=grid_file(tmp_path))
    sky, coverage = fits.getdata(output), fits.getdata(output, "COVERAGE")
    fitsverify(output)
    assert not summary.warnings
    assert np.array_equal(np.isnan(sky), coverage == 0)
    assert coverage.max() == 4
    for x, y, _ in SOURCES:
        (flux, *place), (true_flux, *true_place) = photometry(sky, x, y), photometry(truth, x, y)
        assert flux == pytest.approx(true_flux, rel=0.05)
        assert place == pytest.approx(true_place, abs=0.1)
    assert np.nanstd(sky - truth) < 0.15 * truth.std()
    steps, seams = (np.diff(image[50:230, 50:230]) for image in (sky - truth, coverage))
    assert np.abs(steps[seams != 0]).mean() < 1.5 * np.abs(steps[seams == 0]).mean() < 0.005


def test_pixel_scales_differ_and_flux_is_conserved_on_a_grid_of_our_own(tmp_path):
    truth = stars((SIDE, SIDE), [(140, 140, 80)], 2.5)
    scales = {1.0: 0, 1.5: 50}
    files = [pointing(tmp_path / f"{s}.fits", truth, 135 + 6 * s, 138, a, s) for s, a in scales.items()]
    result = reconstruct(files)
    x, y = map(float, pixel_to_pixel(GRID, WCS(result.header), 140, 140))
    assert photometry(result.sky, x, y, 9) == pytest.approx((80, x, y), rel=0.02)
    with pytest.raises(InputError, match='only `method="joint"` makes a mosaic'):
        reconstruct(files, method="cg")


def test_tiles_read_only_their_own_frames_and_give_the_whole(tmp_path, monkeypatch):
    truth = star_field((SIDE, SIDE), 60)
    files = [pointing(tmp_path / f"{k}.fits", truth, 40 + 50 * k, 140, 10 * k, side=48) for k in range(5)]
    options = {"iterations": 9, "smoothing": 1, "beams": "ideal", "despike": False}
    whole, reads, read = sky_of(files, **options), [], Frame.read

    def record(frame, box, *others):
        reads.append(box.overlap(frame.box).area)
        return read(frame, box, *others)

    monkeypatch.setattr(Frame, "read", record)
    assert off(sky_of(files, tile=48, **options), whole) < 1e-5
    assert min(reads) > 0


def test_frames_whose_wcs_differ_are_never_silently_aligned(tmp_path):
    frame = noise((40, 40), 1)
    placed = write_frame(tmp_path / "a.fits", frame, (9, 4), **sky_wcs((40, 40)).to_header())
    bare = write_frame(tmp_path / "b.fits", noise((40, 40), 1, 2), (9, 4))
    with pytest.raises(InputError, match="`aligned=True`"):
        reconstruct([placed, bare])
    assert sky_of([placed, bare], aligned=True, method="cg").shape == (40, 40)
    far = write_frame(bare, frame, (9, 4), **sky_wcs((40, 40), (85, -5)).to_header())
    with pytest.raises(InputError, match="so far"):
        reconstruct([placed, far])
