"""Turning the user's files into frames on one grid, each with its throw, sign and scale."""
