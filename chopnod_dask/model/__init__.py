"""What a frame is made of: its beams, noise and background. The fit and photometry share this.

Start reading at `frame_model.py`. The beams are in `optics.py`. The noise has a spectrum (`scales.py`,
measured by `spectrum.py`) and a weight for each pixel (`weights.py`, `spikes.py`). The fixed background is in
`surface.py`, `stripes.py` and `lines.py`. `tuning.py` holds the chosen numbers.

A *band* of the noise is one octave of spatial scale. A star's *band* is the streak that it casts along a row
or a column. Neither is a filter's band.
"""
