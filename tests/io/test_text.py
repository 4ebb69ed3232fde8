"""Text files in each encoding that editors and spreadsheets save."""

from pathlib import Path

import pytest

from chopnod_dask import InputError
from chopnod_dask.io.text import decoded, with_lines_added


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [("", "utf-8"), ("\ufeff", "utf-8"), ("", "utf-16-le"), ("\ufeff", "utf-16-le"), ("\ufeff", "utf-16-be")],
)
@pytest.mark.parametrize("end", ["", "\r\n", "\r\n\x1a"])
def test_added_lines_keep_the_encoding_and_the_line_endings(mark, encoding, end):
    after = with_lines_added(f"{mark}file\r\nMärz{end}".encode(encoding), "β Pic\n")
    assert after == f"{mark}file\r\nMärz\r\nβ Pic\r\n".encode(encoding)
    assert decoded(after, Path("a.csv")) == "file\nMärz\nβ Pic\n"


@pytest.mark.parametrize("encoding", ["cp1252", "utf-32", "utf-32-be", "utf-16-be"])
def test_other_encodings_are_refused_with_a_remedy(encoding):
    with pytest.raises(InputError, match=r"a\.csv.*as UTF-8"):
        decoded("file\nMärz\n".encode(encoding), Path("a.csv"))
