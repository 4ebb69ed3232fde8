"""Turning the user's files into frames on one grid, each with its throw, sign and scale.

`observation.py` takes these steps in turn:

1. `instruments/` forms each chop-nod difference, by the conventions of the instrument that wrote the file.
2. `examination.py` takes out its `defects/`, and settles its sign and its flux scale. `pattern.py` settles
   the throw, which `throws/` measures in the pixels. `report.py` keeps what was found.
3. `rotation.py` and `mosaic.py` place the frames on one grid.
4. `compatibility.py` and `pointings.py` refuse frames that do not belong together.

`unchopped.py` reads the map of --unchopped.
"""
