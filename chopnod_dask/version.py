"""The release number, recorded in everything that we write."""

__version__ = "0.6.0"


def is_older(version: str) -> bool:
    """Whether a release came before this one."""
    return _numbers(version) < _numbers(__version__)


def _numbers(version: str) -> list[int]:
    return [int(part) for part in version.split(".") if part.isdecimal()]
