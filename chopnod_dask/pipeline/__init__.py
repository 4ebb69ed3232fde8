"""One field from its input files to its output, and the simulations that make such files."""
