from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from chopnod_dask import InputError
from chopnod_dask.options.reading import ReadOptions
from chopnod_dask.surveys.field import Options, SurveyField
from chopnod_dask.surveys.manifest import COLUMNS, read_manifest, with_cells
from chopnod_dask.surveys.records import signature

PLAIN = "field,file,dx,dy,method\nMärz,raw/a.fits,12.5,-7,cg\nMärz,raw/b.fits,0,9,\nM17,c.fits,,,\n"
SEMICOLONS = PLAIN.replace(",", ";").replace("12.5", "12,5")


def read(folder, content):
    (folder / "raw").mkdir(exist_ok=True)
    for name in "ab":
        (folder / "raw" / f"{name}.fits").touch()
    (folder / "night.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_manifest(folder / "night.csv", Options(), print)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.encode("utf-16-le"),
        SEMICOLONS,
        "sep=;\n" + SEMICOLONS,
        "Night of 3 March,,,,\n\n" + PLAIN.replace("\nM17", "\n,,,,\n\nM17"),
        PLAIN.replace("\n", "\r\n").replace("/", "\\"),
        PLAIN.replace("field,file,dx,dy,method", "Field, FILE ,Throw X,Throw Y,Method").replace("cg", "CG"),
        PLAIN.replace("dx,dy", "throw")
        .replace("12.5,-7", '"12.5,−7"')
        .replace("0,9", "0 9")
        .replace(",,,", ",,"),
    ],
    ids=range(10),
)
def test_as_people_save_them(tmp_path, content):
    first, second = read(tmp_path, content)
    assert (first.name, first.inputs) == ("März", (f"{tmp_path}/raw/a.fits", f"{tmp_path}/raw/b.fits"))
    assert (first.options.reading.throw, first.options.settings.method) == (((12.5, -7), (0, 9)), "cg")
    assert (second.name, second.options) == ("M17", Options())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.encode("cp1252"), "line 2: byte 0xe4"),
        (PLAIN.replace("12.5", "12,5"), "line 2: 6 cells under 5"),
        (PLAIN.replace("0,9,", "0,9,joint"), "line 3: method is 'joint', but 'cg' in line 2"),
        (PLAIN.replace("0,9,", "0,,"), "line 3: give either the throw or both"),
        (PLAIN.replace("method", "metod"), "line 1: unknown column 'metod'; write method"),
        (PLAIN.replace("b.fits", "a.fits"), "line 3: line 2 has this file"),
        ("file;iterations\na.fits;1.000\n", "line 2: iterations: '1.000' could be 1000 or 1"),
        ("file,manifest_version\na.fits,2\n", "needs a newer chopnod"),
        ("a.fits\nb.fits\n", "no line names the columns"),
    ],
    ids=range(9),
)
def test_ambiguous_ones_name_the_line_and_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=rf"night\.csv.*{message}"):
        read(tmp_path, content)


def test_a_cell_replaces_its_option_in_either_unit_and_only_for_its_frame():
    field = SurveyField("a", ("1.fits", "2.fits"), Options(ReadOptions(nod_arcsec=(0, 8), sign="reversed")))
    changed = with_cells(field, [{}, {"throw": (9, 4), "nod": (0, 5)}], "typed.csv")
    assert changed.options.reading == ReadOptions(
        throw=[None, (9, 4)], nod=[None, (0, 5)], nod_arcsec=[(0, 8), None], sign="reversed"
    )
    assert changed.throws_from == "typed.csv"


CELLS = st.text(max_size=6) | st.sampled_from(
    [
        *[
            "",
            "a.fits",
            "a.fits[1]",
            "~/x",
            "~nobody-here/x",
            "a\\" + "x" * 300,
            "store://bucket/a",
            "/",
            ".",
        ],
        *[
            "1",
            "0",
            "-3",
            "2,5",
            "1.000",
            "3 4",
            "1e999",
            "nan",
            "9" * 5000,
            "²",
            "٣",
            "cg",
            "yes",
            "none",
            '"',
        ],
    ]
)


@settings(max_examples=150)
@given(
    st.lists(st.sampled_from(sorted(COLUMNS)), max_size=3),
    st.lists(st.lists(CELLS, min_size=4, max_size=4), min_size=1, max_size=2),
    st.sampled_from(",;\t"),
    st.sampled_from(["utf-8", "utf-16"]),
    st.just(b"") | st.binary(max_size=4),
)
def test_any_table_gives_fields_or_an_input_error(tmp_path_factory, columns, rows, delimiter, encoding, tail):
    lines = (delimiter.join(row[: len(columns) + 1]) for row in [["file", *columns], *rows])
    (folder := tmp_path_factory.getbasetemp() / "tables").mkdir(exist_ok=True)
    with suppress(InputError):
        fields = read(folder, "\n".join(lines).encode(encoding) + tail)
        assert all(field.inputs and field.stem and signature(field) for field in fields)
