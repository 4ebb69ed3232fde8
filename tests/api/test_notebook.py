import base64
import io
import re

import numpy as np
import pytest
from PIL import Image
from scenes import chopped, noise, stars, write_frame

from chopnod_dask import ChopNodWarning, reconstruct


def test_a_result_shows_its_throw_its_warnings_as_text_and_its_sky(tmp_path):
    shape = 64, 64
    path = tmp_path / "<b>star.fits"
    write_frame(path, chopped(stars(shape, [(50, 12, 3000)]), (0, 20)) + noise(shape, 1), (0, 20))
    with pytest.warns(ChopNodWarning):
        result = reconstruct(path, (15, 0), method="cg")
    html = result._repr_html_()
    assert "throw 15,0 px" in html
    assert "&lt;b&gt;star.fits" in html
    assert "<b>" not in html

    picture = np.array(Image.open(io.BytesIO(base64.b64decode(re.search("base64,([^']+)", html)[1]))), int)
    rows, columns = np.nonzero(picture[..., 0] - picture[..., 2] > 100)
    assert np.median(rows) > len(picture) / 2, "the star is low on the sky, and rows of a picture run down"
    assert np.median(columns) > picture.shape[1] / 2
