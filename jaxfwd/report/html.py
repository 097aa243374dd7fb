"""The parts of a self-contained HTML page."""

import base64
import io
from collections.abc import Iterable, Sequence
from concurrent.futures import Future
from html import escape

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from jaxfwd.runtime.threads import in_background

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; }
body { max-width: 1100px; margin: 2em auto; padding: 0 1em }
h1 { font-size: 1.6em; margin-bottom: .2em; overflow-wrap: anywhere } h2 { font-size: 1.15em; margin: 2em 0 .3em }
img { width: 100% } p { margin: .4em 0 } pre { margin: 0; font-size: 13px; overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .25em 1.4em .25em 0; border-bottom: 1px solid #e2e6ea }
.amount { text-align: right } td { overflow-wrap: anywhere }
.verdict { padding: .7em 1em; border-left: 4px solid #2c7a4b; background: #f1f8f3 }
.doubt { border-color: #b3401c; background: #fcf2ee } summary { cursor: pointer; margin: .6em 0 }
"""


def picture(title: str, caption: str, figure: Figure) -> Future[str]:
    """It is compressed on another thread, while the next is drawn."""
    figure.set_dpi(130)
    (canvas := FigureCanvasAgg(figure)).draw()

    def section() -> str:
        image = io.BytesIO()
        Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").save(image, "png", compress_level=3)
        source = base64.b64encode(image.getvalue()).decode()
        return f'<h2>{title}</h2><p>{caption}</p><img alt="{title}" src="data:image/png;base64,{source}">'

    return in_background(section)


def table(headers: Sequence[str], rows: Iterable[Sequence[object]], amounts: int = 0) -> str:
    """The last so many columns are `amounts`. Every cell is escaped."""

    def cell(value: object) -> str:
        if isinstance(value, np.ndarray):
            return f"<pre>{np.array2string(value, 200, 4, True, ' ', threshold=2000)}</pre>"
        return escape(str(value))

    kinds = [""] * (len(headers) - amounts) + [' class="amount"'] * amounts
    head = "".join(f"<th{kind}>{escape(header)}</th>" for kind, header in zip(kinds, headers))
    body = "".join(
        "<tr>" + "".join(f"<td{kind}>{cell(value)}</td>" for kind, value in zip(kinds, row)) + "</tr>\n" for row in rows
    )
    return f"<table><tr>{head}</tr>\n{body}</table>"


def document(title: str, sections: Iterable[str]) -> str:
    return (
        f'<!doctype html>\n<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style>\n<h1>{escape(title)}</h1>\n"
        + "\n".join(sections)
        + "\n</html>\n"
    )
