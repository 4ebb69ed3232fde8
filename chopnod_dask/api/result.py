"""What `reconstruct` returns, and how that shows itself in a notebook."""

from __future__ import annotations

import base64
import functools
import io
import os
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from html import escape
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from dask.task_spec import Task

from ..core.beams import BeamPattern
from ..core.errors import usage_error
from ..core.paths import input_path
from ..core.problems import HasProblems, Problem, abridged
from ..core.tiling import Tiling
from ..execution.runner import Runner
from ..execution.solution import Solution
from ..frames.observation import Observation
from ..frames.report import in_words
from ..imaging.sample import preview
from ..io.headers import Keywords
from ..io.output import Layer, Product
from ..io.scratch import Piece, TiledImage
from ..io.units import astropy_unit
from ..io.wcs import is_wcs, usable_wcs
from ..options.settings import Settings
from ..pipeline.job import Job, write_product
from ..pipeline.plot import show
from ..pipeline.product import make_product
from .arguments import as_path, as_switch
from .keywords import File, errors_in_keywords, reworded

if TYPE_CHECKING:
    import dask.array
    from astropy.io.fits import Header
    from astropy.nddata import CCDData
    from astropy.wcs import WCS

    Image = np.ndarray | dask.array.Array

_CHUNK = 2048, 2048
"""The rows and columns of a chunk of a result's Dask arrays."""
_PICTURE_SIDE = 512
"""The most pixels on a side of an image that a notebook shows. A larger one is binned."""
_MOST_LISTED = 10
"""The most throws and warnings that a notebook lists."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Result(HasProblems):
    """A reconstruction. Its images are Dask arrays if any frame was one, else NumPy arrays.

    In a notebook, it shows its throws, its warnings and a picture of the sky.

    Attributes
    ----------
    sky : array
        The sky on the frames' grid and in the first frame's unit. It is NaN where no frame has data.
    restored : array or None
        The sky plus the shifted and added residual, which keeps the noise and the faintest sources.
        Only `method="joint"` has it, and `noise`, `margin` and `backgrounds`.
    noise : array or None
        The standard deviation of each pixel of `restored`.
    error : array or None
        The standard deviation of each pixel of the sky, in its unit, if `errors` was given.
    margin : array or None
        The sky with the margin around it that the negative beams see, equally wide on opposite sides.
    coverage : array
        How many frames have data at each pixel.
    residuals : list of array
        Each frame less its model and its background, in the sky's unit.
    backgrounds : list of array
        Each frame's fitted background, with its stripes, in the sky's unit.
    history : list of float
        The misfit ‖f − Au‖ after 0, 1, 2, … iterations, in the sky's unit.
    header : astropy.io.fits.Header
        The WCS, the unit and the descriptive cards.
    frames : list of dict
        What was found in each frame, as `inspect` gives it.
    chi2 : float or None
        The reduced χ² of the fit; None where the data show no noise.
    choices : dict
        The method's parameters, whether given or chosen.
    problems : list of Problem
        The warnings and the notes as data, each with its code and gravity.

    Examples
    --------
    >>> import numpy as np
    >>> from chopnod_dask import reconstruct
    >>> result = reconstruct(np.eye(40), (9, 0), method="cg", iterations=5)
    >>> result.sky.shape, len(result.history)
    ((40, 40), 6)
    """

    sky: Image = field(repr=False)
    error: Image | None = field(repr=False)
    margin: Image | None = field(repr=False)
    coverage: Image = field(repr=False)
    residuals: list[Image] = field(repr=False)
    history: list[float] = field(repr=False)
    header: Header = field(repr=False)
    frames: list[dict[str, Any]] = field(repr=False)
    chi2: float | None
    choices: dict[str, Any]
    problems: list[Problem]
    restored: Image | None = field(default=None, repr=False)
    noise: Image | None = field(default=None, repr=False)
    backgrounds: list[Image] = field(default_factory=list, repr=False)
    _product: Product | None = field(default=None, repr=False)

    @property
    def wcs(self) -> WCS | None:
        """The celestial WCS of the images on the sky's grid, if they have one.

        An ecliptic one comes as its exact equivalent in ICRS.
        """
        return usable_wcs(Keywords.of(self.header))

    def write(self, path: File, *, overwrite: bool = False) -> None:
        """Write the file that `chopnod reconstruct` would have written, with `header` as it now is.

        Parameters
        ----------
        path : path-like
            A FITS file, or a Zarr group if it ends in `.zarr`.
        overwrite : bool, optional
            Whether an output that exists may be replaced. An input never is.

        Examples
        --------
        >>> import numpy as np
        >>> from astropy.io import fits
        >>> from chopnod_dask import reconstruct
        >>> reconstruct(np.eye(40), (9, 0), method="cg").write("result.fits")
        >>> fits.getval("result.fits", "CNMETHOD")
        'cg'
        """
        with errors_in_keywords():
            product, output = self._output(), as_path("path", path)
            files = tuple(
                name for name in product.tables["INPUTS"]["FILE"] if os.path.exists(input_path(name))
            )
            Job(files, output, overwrite=as_switch("overwrite", overwrite)).check()
            write_product(output, product, Runner())

    def _repr_html_(self) -> str:
        """Show the throws, the warnings and the sky in a notebook."""
        throws = [
            f"{in_words(BeamPattern(frame['throw'] or (0, 0), frame['nod']))} from {frame['throw_from']}"
            for frame in self.frames
        ]
        fit = "unknown" if self.chi2 is None else f"{self.chi2:.3g}"
        lines = [f"{abridged(dict.fromkeys(throws), _MOST_LISTED, '; ')}; reduced χ² {fit}"]
        lines += [f"Warning: {text}" for text in self.warnings[:_MOST_LISTED]]
        if len(self.warnings) > _MOST_LISTED:
            lines.append(f"… and {len(self.warnings) - _MOST_LISTED} more warnings")
        # Jupyter would typeset a file's name that has dollar signs in it.
        text = "".join(f"<p class='tex2jax_ignore mathjax_ignore'>{escape(line)}</p>" for line in lines)
        shown = [layer for layer in self._output().layers if layer.name in ("SKY", "RESTORED")]
        picture = base64.b64encode(_png(shown)).decode()
        return f"<div>{text}<img alt='The reconstructed sky' src='data:image/png;base64,{picture}'></div>"

    def _output(self) -> Product:
        """Return the output's images and tables, with any changes that the caller made to this result."""
        if self._product is None:
            raise usage_error("this Result was not made by `reconstruct`")
        own = {"SKY": self.sky, "RESTORED": self.restored, "NOISE": self.noise, "MARGIN": self.margin}
        sky, *others = (_holding(layer, own.get(layer.name)) for layer in self._product.layers)
        return self._product._replace(layers=[sky._replace(header=self.header), *others])

    def to_ccddata(self, image: Literal["sky", "restored"] = "sky") -> CCDData:
        """Return a copy of an image in memory, with its WCS, unit, mask and uncertainty.

        While its pixels are unchanged, `photometry` gives the same fluxes for it as for this result.

        Parameters
        ----------
        image : {'sky', 'restored'}, optional
            The image to copy. The uncertainty is `noise`, or for the sky `error` if that was made.
            The paper's methods have neither unless `errors` was given.

        Returns
        -------
        astropy.nddata.CCDData
            Its meta is `header`, less the WCS, with the image's name as EXTNAME.

        Examples
        --------
        >>> import numpy as np
        >>> from astropy import units
        >>> from chopnod_dask import reconstruct
        >>> reconstruct(np.eye(40) * units.Jy, (9, 0), halved=False, method="cg").to_ccddata().unit
        Unit("Jy")
        """
        from astropy.nddata import CCDData, StdDevUncertainty

        of_sky = self.noise if self.error is None else self.error
        images = {"sky": (self.sky, of_sky), "restored": (self.restored, self.noise)}
        if image not in images:
            raise usage_error(f"`image` must be 'sky' or 'restored', not {image!r}")
        pixels, error = (None if each is None else np.array(each) for each in images[image])
        if pixels is None:
            raise usage_error('only `method="joint"` makes a restored image')
        meta = self.header.copy()
        # Cards that make no celestial WCS stay in the header.
        wcs = self.wcs
        if wcs is not None:
            for key in filter(is_wcs, Keywords.of(self.header)):
                meta.remove(key)
        meta["EXTNAME"] = image.upper()
        ccd = CCDData(
            pixels,
            uncertainty=None if error is None else StdDevUncertainty(error),
            mask=np.isnan(pixels),
            wcs=wcs,
            meta=meta,
            unit=astropy_unit(self.header.get("BUNIT", "")),
        )
        ccd._chopnod_source = self, image
        return ccd


def source_result(ccd: Any) -> Result | None:
    """Return the result whose `to_ccddata` made this object, unless its pixels or its mask have changed."""
    if not hasattr(ccd, "_chopnod_source"):
        return None
    result, image = ccd._chopnod_source
    shown = ccd.data if ccd.mask is None else np.where(ccd.mask, np.nan, ccd.data)
    return result if np.array_equal(shown, getattr(result, image), equal_nan=True) else None


def _holding(layer: Layer, image: Any) -> Layer:
    """Return the layer with this array as its pixels, unless it is a Dask array, whose files last."""
    if not isinstance(image, np.ndarray):
        return layer
    box = layer.pixels.box
    return layer._replace(pixels=TiledImage(box, [Piece(box, image)], image.dtype))


def make_result(observation: Observation, solution: Solution, settings: Settings, *, lazy: bool) -> Result:
    """Return the solution as a result, with Dask arrays if `lazy` is set and otherwise in memory."""

    @functools.cache
    def image(pixels: TiledImage | None) -> Any:
        if pixels is None:
            return None
        return _as_dask_array(pixels) if lazy else _as_numpy_array(pixels)

    names = [frame.name for frame in solution.frames]
    product = make_product(observation, solution, names, settings)
    layers = [_holding(layer, image(layer.pixels)) for layer in product.layers]
    return Result(
        sky=image(solution.sky),
        error=image(solution.images.get("ERROR")),
        margin=image(solution.images.get("MARGIN")),
        coverage=image(solution.images.get("COVERAGE")),
        residuals=[image(residual) for residual in solution.residuals],
        history=solution.history,
        header=layers[0].header,
        frames=[report.as_json() for report in observation.reports],
        chi2=solution.chi2,
        choices=solution.choices(),
        problems=[reworded(problem) for problem in (*observation.problems, *solution.problems)],
        restored=image(solution.images.get("RESTORED")),
        noise=image(solution.images.get("NOISE")),
        backgrounds=[image(background) for background in solution.backgrounds],
        _product=product._replace(layers=layers),
    )


def _as_dask_array(image: TiledImage) -> Any:
    import dask.array as da

    name = f"chopnod-{uuid.uuid4().hex}"
    tiling = Tiling(image.box, _CHUNK, (0, 0))
    keys = [(name, *index) for index in np.ndindex(tiling.counts)]
    tasks = {
        key: Task(key, _as_numpy_array, image.cropped(box))
        for key, box in zip(keys, tiling.cores, strict=True)
    }
    return da.Array(tasks, name, da.core.normalize_chunks(_CHUNK, image.shape), image.dtype)


def _as_numpy_array(image: TiledImage) -> Any:
    return image[:, :]


def _png(layers: Sequence[Layer]) -> bytes:
    """Draw the images side by side, on the scale that suits the last. The axes count pixels from 0."""
    from matplotlib.figure import Figure

    images = [preview(layer.pixels, _PICTURE_SIDE) for layer in layers]
    sheet = Figure((4 * len(layers), 4), layout="constrained")
    panels = sheet.subplots(1, len(layers), squeeze=False).flat
    for axes, layer, image in zip(panels, layers, images, strict=True):
        rows, columns = layer.pixels.shape
        drawn = show(axes, image, layer.name.lower(), like=images[-1])
        drawn.set_extent((-0.5, columns - 0.5, -0.5, rows - 0.5))
    file = io.BytesIO()
    sheet.savefig(file, format="png", dpi=90)
    return file.getvalue()
