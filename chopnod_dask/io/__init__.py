"""Reading and writing files: images and their headers, outputs, text tables, and working files."""
