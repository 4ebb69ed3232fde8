"""What the tests of the progress page and of the report share."""

from pathlib import Path

from scenes import chopped, noise, stars, write_frame

SHAPE, STAR = (200, 240), (150, 70)


def observe(path, throw=(30, 12), flux=3000, **cards):
    frame = chopped(stars(SHAPE, [(*STAR, flux), (60, 150, flux / 3)]), throw) + noise(SHAPE, 1)
    write_frame(Path(path), frame, throw, **cards)


def give_a_wrong_throw(out, field):
    """A header's wrong throw is refused, but the user's is obeyed."""
    out.mkdir()
    (out / "field-options.csv").write_text(f"field,dx,dy\n{field},0,30\n")
