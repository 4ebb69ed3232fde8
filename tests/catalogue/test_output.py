import os
import subprocess
import sys

from processes import PATIENCE

ROWS_OF_EVERY_LENGTH = """
from pathlib import Path
from astropy.table import Table
from chopnod_dask.catalogue.output import write_table

for length in range(1, 300):
    write_table(Path("a.vot"), Table({"name": ["a" * length], "flux": [1.0]}))
    assert Table.read("a.vot")["name"][0] == "a" * length
"""


def test_no_row_of_a_votable_overruns_a_buffer(tmp_path):
    """Python's debugging allocator aborts on an overrun that would otherwise crash only now and then."""
    words, environment = [sys.executable, "-c", ROWS_OF_EVERY_LENGTH], os.environ | {"PYTHONMALLOC": "debug"}
    subprocess.run(words, cwd=tmp_path, env=environment, timeout=PATIENCE, check=True)
