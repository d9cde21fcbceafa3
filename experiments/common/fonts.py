"""Users' names in any script: drawn in an installed font that has them, or else noted once."""

import warnings
from functools import cache
from typing import Any

_BOX = "\u25a1"  # in place of a character that no font has


@cache
def _characters(path: str) -> frozenset[str]:
    from matplotlib.font_manager import get_font

    try:
        return frozenset(map(chr, get_font(path).get_charmap()))
    except (OSError, RuntimeError, ValueError):  # a font that cannot be drawn with
        return frozenset()


def choose_fonts(figure: Any) -> None:
    """Give each text of a figure the fonts that its characters need."""
    from matplotlib import font_manager
    from matplotlib.text import Text

    usual = _characters(font_manager.findfont(font_manager.FontProperties()))
    texts = [text for text in figure.findobj(Text) if not text.get_text().isascii()]
    missing = {c for text in texts for c in text.get_text()} - usual - {"\n"}
    families: list[str] = []
    for font in font_manager.fontManager.ttflist if missing else ():
        plain = font.style == "normal" and "last resort" not in font.name.lower()
        if missing and plain and missing & _characters(font.fname):
            missing, families = missing - _characters(font.fname), [*families, font.name]
    for text in texts:
        text.set_text(text.get_text().translate(dict.fromkeys(map(ord, missing), _BOX)))
        text.set_fontfamily([*text.get_fontfamily(), *families])
    if missing:
        warnings.warn(
            f"no installed font has {''.join(sorted(missing)[:12])!r}, so the figure shows boxes; "
            "install one such as Noto Sans for that script, and delete matplotlib's font cache",
            stacklevel=3,
        )
