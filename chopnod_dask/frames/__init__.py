"""From the user's files to frames on one grid, each with its throw, sign and scale."""
