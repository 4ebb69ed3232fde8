"""Finding sources, measuring their fluxes with errors and flags, and calibrating them."""
