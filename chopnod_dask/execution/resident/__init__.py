"""Tiles that stay on their workers and pass only halos. The default method runs so."""
