"""The release number, recorded in everything that we write."""

__version__ = "0.1.0"
