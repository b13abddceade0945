"""A figure that a notebook can show before pyplot has set up a backend."""

import io

from matplotlib.figure import Figure


class ShownFigure(Figure):
    """IPython calls ``_repr_png_`` unless pyplot has given it another way to draw figures."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=100)
        return picture.getvalue()
