"""What the web pages are made with. They hold all that they show, and so need no network."""

import base64
import io
from functools import cache
from pathlib import Path

import jinja2
from matplotlib.figure import Figure


@cache
def template(name: str) -> jinja2.Template:
    """One of this folder's."""
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    return environment.get_template(name)


def embedded_png(figure: Figure) -> str:
    """In base 64."""
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=90)
    return base64.b64encode(content.getvalue()).decode()
