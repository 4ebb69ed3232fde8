"""The images that are measured: their pixels, noise, units and sky coordinates, and what a fit kept."""
