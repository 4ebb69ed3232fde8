"""The release number, recorded in everything that we write."""

__version__ = "0.2.0"
