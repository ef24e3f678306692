"""A report as one HTML page. Its policy lets the browser load nothing, and run no script but the page's own."""

from __future__ import annotations

import base64
import hashlib
import time
from pathlib import Path

import jinja2
from markupsafe import Markup

from ...module_utils._protocol.units import short_duration, short_size
from .._text import printable
from . import wording
from .fleet import Fields, gain_of

_FOLDER = Path(__file__).parent


def html(report: Fields) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True, finalize=_as_text
    )
    environment.filters.update(size=short_size, duration=short_duration, gain=gain_of)
    script, style, template = ((_FOLDER / name).read_text("utf-8") for name in ("page.js", "page.css", "page.html.j2"))
    hosts = report["hosts"]
    times = [host["time"] for host in hosts.values() if host["time"]]
    return environment.from_string(template).render(
        report=report,
        hosts=sorted(hosts.items(), key=lambda pair: -pair[1]["bytes_to_gain"]),
        numbers={name: number for number, name in enumerate(hosts)},
        when=time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime(max(times, default=None))),
        wording=wording,
        script=Markup(script),
        style=Markup(style),
        script_digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _as_text(value: object) -> object:
    """Escaping does nothing against characters that reverse or hide the text around them."""
    return printable(str(value)) if isinstance(value, str) and not isinstance(value, Markup) else value
