"""Self-contained pages, from the files in `templates`. They escape everything that is put into them."""

import base64
import io
from collections.abc import Sequence
from concurrent.futures import Future
from typing import NamedTuple

import jinja2
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from jaxfwd.runtime.threads import in_background

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("jaxfwd.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    keep_trailing_newline=True,
)
_TEMPLATES.tests["array"] = lambda cell: isinstance(cell, np.ndarray)
_TEMPLATES.filters["matrix"] = lambda array: np.array2string(array, 200, 4, True, " ", threshold=2000)
_TEMPLATES.filters["thousands"] = "{:,}".format


class Picture(NamedTuple):
    """The `png` is in Base64."""

    title: str
    caption: str
    png: Future[str]


class Table(NamedTuple):
    """The last so many columns are `amounts`."""

    headers: Sequence[str]
    rows: Sequence[Sequence[object]]
    amounts: int = 0


def picture(title: str, caption: str, figure: Figure) -> Picture:
    """It is compressed on another thread, while the next is drawn."""
    figure.set_dpi(130)
    (canvas := FigureCanvasAgg(figure)).draw()

    def compressed() -> str:
        image = io.BytesIO()
        Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").save(image, "png", compress_level=3)
        return base64.b64encode(image.getvalue()).decode()

    return Picture(title, caption, in_background(compressed))


def page(template: str, title: str, **contents: object) -> str:
    return _TEMPLATES.get_template(template).render(title=title, **contents)
