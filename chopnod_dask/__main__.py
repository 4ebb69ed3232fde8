"""`python -m chopnod_dask` is the `chopnod` command."""

from .cli.main import script

if __name__ == "__main__":
    script()
