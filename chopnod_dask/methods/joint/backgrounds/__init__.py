"""The backgrounds of a mosaic's pointings, as their overlaps show them."""
