"""Recover the true sky from chopped and nodded images."""
