import numpy as np

from chopnod_dask.io.scratch import Cached


def test_sections_across_its_squares_are_right_and_each_square_is_read_once():
    image, reads = np.arange(1100.0 * 2100).reshape(1100, 2100), []

    class Counted:
        shape = image.shape

        def __getitem__(self, section):
            reads.append(section)
            return image[section]

    cached = Cached(Counted())
    for section in np.s_[1000:1050, 1020:2060], np.s_[3:9, 4:7], np.s_[:, :]:
        np.testing.assert_array_equal(cached[section], image[section])
    assert len(reads) == 6
