"""Tables whose cells grow with the number of frames stay readable, by Astropy and by CFITSIO."""

import ctypes
import ctypes.util
import json

import numpy as np
import pytest
from astropy.io import fits
from scenes import noise, write_frame

from chopnod_dask import reconstruct_files
from chopnod_dask.io.output import LONGEST_TEXT


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    """The command lists the frames, whose long names are mostly blanks."""
    folder = tmp_path_factory.mktemp("long").joinpath(*[f"a{' ' * 240}b"] * 3)
    folder.mkdir(parents=True)
    files = [write_frame(folder / f"{k}.fits", noise((16, 16), 1, k), (5, 2)) for k in range(45)]
    reconstruct_files(files, folder / "sky.fits", method="landweber", iterations=1)
    return (folder / "sky.fits").rename(folder.parents[2] / "sky.fits"), files


def test_astropy_reads_each_value_whole_as_in_earlier_releases(output, fitsverify):
    path, files = output
    parameters = {name: json.loads(value) for name, value in fits.getdata(path, "PARAMETERS")}
    assert len(parameters["command"]) > LONGEST_TEXT
    assert all(str(file) in parameters["command"] for file in files)
    fitsverify(path)


def test_cfitsio_reads_the_same_in_pieces(output):
    if not (name := ctypes.util.find_library("cfitsio")):
        pytest.skip("CFITSIO is not installed")
    library, file, status = ctypes.CDLL(name), ctypes.c_void_p(), ctypes.c_int()
    table = fits.getdata(output[0], "PARAMETERS")
    pieces = np.zeros(table.dtype["VALUE"].itemsize // 2880, "S2881")
    pointers = (ctypes.c_void_p * len(pieces))(*(pieces[k:].ctypes.data for k in range(len(pieces))))
    library.ffopen(ctypes.byref(file), f"{output[0]}[PARAMETERS]".encode(), 0, ctypes.byref(status))
    for row, (_, value) in enumerate(table, 1):
        pieces[:] = b""
        place = map(ctypes.c_longlong, (row, 1, len(pieces)))
        library.ffgcvs(file, 2, *place, b"", pointers, ctypes.byref(ctypes.c_int()), ctypes.byref(status))
        assert status.value == 0
        assert json.loads(b"".join(piece.partition(b"\0")[0] for piece in pieces)) == json.loads(value)
    library.ffclos(file, ctypes.byref(status))
