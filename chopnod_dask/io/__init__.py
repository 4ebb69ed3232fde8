"""Reading and writing files: images and their headers, outputs, text tables, and working files.

- `images.py` opens an image, through `headers.py` and `pixels.py`. `wcs.py`, `units.py` and `bands.py`
  interpret its cards.
- `output.py` and `output_header.py` write an output, and `stored.py` reads it back.
- `text.py` and `text_tables.py` read what people type.
- `files.py`, `fingerprints.py` and `lock.py` keep files safe, and `scratch.py` holds arrays between tasks.
"""
