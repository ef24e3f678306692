"""The results as a bar chart."""

from __future__ import annotations

from html import escape

_LEFT, _UNIT, _ROW, _LONGEST = 300, 200, 26, 2.0


def svg(page: str) -> str:
    """Of the page's table: for each work, our time as a share of qemu-img's with cached images, and the target."""
    lines = (
        [cell.strip(" *") for cell in line.split("|")[1:-1]] for line in page.splitlines() if line.startswith("| ")
    )
    rows = [(cells[0], float(cells[3]), float(cells[5])) for cells in list(lines)[1:]]
    height, width = _ROW * len(rows) + 50, _LEFT + _UNIT * _LONGEST + 60
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width:g} {height}" '
        'font-family="sans-serif" font-size="13">',
        '<rect width="100%" height="100%" fill="white"/>',
        f'<text x="{_LEFT + _UNIT}" y="16" text-anchor="middle">qemu-img = 1; ticks are targets</text>',
        f'<path d="M{_LEFT + _UNIT} 24V{height - 16}" stroke="#888" stroke-dasharray="4"/>',
    ]
    for number, (title, ratio, target) in enumerate(rows):
        top, length = 30 + number * _ROW, _UNIT * min(ratio, _LONGEST)
        colour = "#2a7f62" if ratio <= target else "#c8553d"
        parts += [
            f'<text x="{_LEFT - 8}" y="{top + 14}" text-anchor="end">{escape(title)}</text>',
            f'<rect x="{_LEFT}" y="{top}" width="{length:.0f}" height="18" fill="{colour}"/>',
            f'<path d="M{_LEFT + _UNIT * target:.0f} {top - 2}v22" stroke="black" stroke-width="2"/>',
            f'<text x="{width - 8:g}" y="{top + 14}" text-anchor="end">{ratio:.2f}</text>',
        ]
    return "\n".join([*parts, "</svg>\n"])
