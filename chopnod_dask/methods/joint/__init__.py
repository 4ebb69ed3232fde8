"""The default method: one weighted, non-negative, regularised fit of all frames."""
