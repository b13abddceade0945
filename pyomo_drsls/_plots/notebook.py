"""Summaries for Jupyter, which shows whatever an object's ``_repr_html_`` returns."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape

# A header, and the rows under it.
Table = tuple[Sequence[str], Iterable[Sequence[object]]]


def summary_html(
    title: str, facts: Mapping[str, object], *tables: Table, notes: Iterable[str] = ()
) -> str:
    """A heading, labelled values, tables and paragraphs. What is None or empty is left out."""
    known = [(label, value) for label, value in facts.items() if value not in (None, "")]
    parts = [f"<p><strong>{escape(title)}</strong></p>"]
    for header, rows in (((), known), *tables):
        if body := "".join(_row(row, "td") for row in rows):
            parts.append(f"<table><thead>{_row(header, 'th')}</thead><tbody>{body}</tbody></table>")
    parts += [f'<p style="white-space: pre-wrap">{escape(note)}</p>' for note in notes if note]
    # These classes keep MathJax from reading a $ in a channel's name as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _row(cells: Sequence[object], tag: str) -> str:
    written = [
        f'<{tag} style="text-align: {"left" if isinstance(cell, str) else "right"}">'
        f"{escape(format_cell(cell))}</{tag}>"
        for cell in cells
    ]
    return f"<tr>{''.join(written)}</tr>" if written else ""


def format_cell(value: object) -> str:
    if value is None:
        return "-"
    return f"{value + 0.0:.6g}" if isinstance(value, float) else str(value)


def significant(value: float, digits: int = 3) -> float:
    return float(f"{value:.{digits}g}")
