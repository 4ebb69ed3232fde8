"""Tools for arrays of pixels, which know nothing of chopping or of files."""
