"""Phrases that many messages share."""

from __future__ import annotations

from collections.abc import Iterable


def abridged(texts: Iterable[str], most: int, separator: str = ", ") -> str:
    """The first few texts, and an ellipsis if there are more."""
    listed = list(texts)
    return separator.join(listed[:most] + ["…"] * (len(listed) > most))
