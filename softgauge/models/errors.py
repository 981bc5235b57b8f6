"""The error that the mathematics raises for its caller's mistakes, and a hint for a mistyped name."""

from collections.abc import Iterable
from difflib import get_close_matches


class ModelError(ValueError):
    """A model cannot be built, fitted or run as asked. The message is written for the user."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return "; did you mean 'x'?" for the known word nearest to `word`, or "" if none is near."""
    by_folded = {name.casefold(): name for name in known}
    nearest = get_close_matches(word.casefold(), by_folded, n=1)
    return f"; did you mean {by_folded[nearest[0]]!r}?" if nearest else ""
