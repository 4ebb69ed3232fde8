"""Every chosen number of the search for a throw.

`benchmarks.accuracy.throws.sensitivity` shows what each does when it is 30% lower or higher. To refit one,
change it until the tuning scenes give the most right answers and no wrong ones. The first three need only
be of the right order. A lower NOISE_WINDOW or higher CONTRAST loses throws, and a lower CLEARANCE or CONTRAST
admits wrong ones.
"""

FALSE_ALARM = 0.005
"""The probability with which a frame without beams may yield a throw. The threshold follows from it."""

OUTLIERS = 0.05
"""How many bright spots that are no beams an octave may be expected to hold, when it shows none.

It sets how bright one source with one negative beam must be, since any two spots make a throw.
"""

BEAM_SCATTER = 0.25
"""The relative scatter of a beam's peak. Real negative beams are blurred and displaced by aberrations."""

NOISE_WINDOW = 24
"""The side of the window for the local noise, in pixels of an octave. A source must fill well under half."""

CLEARANCE = 2.1
"""The shortest throw, in widths of its sources. A smooth sky has troughs at 1.3 to 1.8 for any throw."""

CONTRAST = 1.5
"""The factor by which the best pattern's score must exceed that of any other offset."""

CLEAR = 8.0
"""The height, in σ of an octave, of a beam that cannot be overlooked, nor be noise.

Real blank frames have troughs of 5."""

SHALLOWEST = 0.15
"""A trough with less than this share of a source's height is not its beam. Real ones have 0.35 to 0.55."""

CLOUDS = 20.0
"""The depth, in σ of a pixel, of wide negative emission that is no background. Real backgrounds reach 8."""
