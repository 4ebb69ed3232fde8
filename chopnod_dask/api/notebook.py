"""How a result shows itself in a notebook."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape

from ..core.problems import abridged
from ..imaging.preview import preview
from ..io.output import Layer
from ..pipeline.plot import show

_SHOWN = "SKY", "RESTORED"
_SIDE = 512
"""The most pixels on a side of an image that is drawn. A larger one is binned."""
_LISTED = 10
"""The most throws and warnings that are listed."""


def as_html(
    throws: Sequence[str], chi2: float | None, warnings: Sequence[str], layers: Iterable[Layer]
) -> str:
    """Return the throws, the χ² and the warnings as text, above a picture of the sky."""
    fit = "unknown" if chi2 is None else f"{chi2:.3g}"
    lines = [f"{abridged(dict.fromkeys(throws), _LISTED, '; ')}; reduced χ² {fit}"]
    lines += [f"Warning: {text}" for text in warnings[:_LISTED]]
    if len(warnings) > _LISTED:
        lines.append(f"… and {len(warnings) - _LISTED} more warnings")
    # Jupyter would typeset a file's name that has dollar signs in it.
    text = "".join(f"<p class='tex2jax_ignore mathjax_ignore'>{escape(line)}</p>" for line in lines)
    picture = base64.b64encode(_png([layer for layer in layers if layer.name in _SHOWN])).decode()
    return f"<div>{text}<img alt='The reconstructed sky' src='data:image/png;base64,{picture}'></div>"


def _png(layers: Sequence[Layer]) -> bytes:
    """Draw the images side by side, on the scale that suits the last. The axes count pixels from 0."""
    from matplotlib.figure import Figure

    images = [preview(layer.pixels, _SIDE) for layer in layers]
    sheet = Figure((4 * len(layers), 4), layout="constrained")
    for axes, layer, image in zip(
        sheet.subplots(1, len(layers), squeeze=False).flat, layers, images, strict=True
    ):
        rows, columns = layer.pixels.shape
        show(axes, image, layer.name.lower(), like=images[-1]).set_extent(
            (-0.5, columns - 0.5, -0.5, rows - 0.5)
        )
    file = io.BytesIO()
    sheet.savefig(file, format="png", dpi=90)
    return file.getvalue()
