"""The results as an SVG chart: a bar for each row's lead, on a logarithmic axis around 1."""

from __future__ import annotations

import math
from html import escape

from model import Row
from results import Lead, Results, find_lead, format_figure, short_name

# Middle tones on no background: an image cannot tell whether the page around it is light or dark.
INK, AHEAD, BEHIND = "#747d88", "#2a9187", "#d3692c"

WIDTH, MARGIN, TOP = 950, 12, 88
LINE_HEIGHT, BAR_HEIGHT, GROUP_GAP = 20, 12, 8
PLOT_LEFT, PLOT_RIGHT = 290, 600
OURS_RIGHT, BEST_RIGHT, PEER_LEFT, UNIT_LEFT = 715, 785, 793, 880
MOST_DOUBLINGS_BEHIND, MOST_DOUBLINGS_AHEAD = 2, 3


def text(x: float, y: float, words: str, anchor: str = "start", style: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}" {style}>{escape(words)}</text>'


class Axis:
    """Spans whole doublings. Bars that would pass its ends stop there, with a point."""

    def __init__(self, ratios: list[float]) -> None:
        self.low = math.floor(math.log2(max(min(0.5, *ratios), 2.0**-MOST_DOUBLINGS_BEHIND)))
        self.high = math.ceil(math.log2(min(max(2.0, *ratios), 2.0**MOST_DOUBLINGS_AHEAD)))

    def clamp(self, ratio: float) -> float:
        return min(max(ratio, 2.0**self.low), 2.0**self.high)

    def x(self, ratio: float) -> float:
        share = (math.log2(self.clamp(ratio)) - self.low) / (self.high - self.low)
        return PLOT_LEFT + share * (PLOT_RIGHT - PLOT_LEFT)

    def draw(self, bottom: float) -> list[str]:
        shapes = []
        for ratio in (2.0**doublings for doublings in range(self.low, self.high + 1)):
            opacity = 1 if ratio == 1 else 0.2
            line = f"M{self.x(ratio):.1f} {TOP - 10}V{bottom}"
            shapes.append(f'<path d="{line}" stroke="{INK}" stroke-opacity="{opacity}"/>')
            shapes.append(text(self.x(ratio), TOP - 16, f"{ratio:g}×", "middle"))
        return shapes


def draw_bar(axis: Axis, lead: Lead, baseline: float) -> list[str]:
    colour, outward = (AHEAD, 1) if round(lead.ratio, 2) >= 1 else (BEHIND, -1)
    point = 6 * outward if axis.clamp(lead.ratio) != lead.ratio else 0
    start, end, half = axis.x(1), axis.x(lead.ratio), BAR_HEIGHT / 2
    outline = f"M{start:.1f} {baseline - 10}H{end:.1f}l{point} {half}l{-point} {half}H{start:.1f}z"
    label_x = end + point + 5 if outward > 0 else start + 5
    return [
        f'<path d="{outline}" fill="{colour}"/>',
        text(label_x, baseline, f"{lead}×", style=f'fill="{colour}" font-weight="600"'),
    ]


def draw_row(axis: Axis, row: Row, lead: Lead, baseline: float) -> list[str]:
    return [
        text(MARGIN + 10, baseline, row.title),
        *draw_bar(axis, lead, baseline),
        text(OURS_RIGHT, baseline, format_figure(lead.ours), "end"),
        text(BEST_RIGHT, baseline, format_figure(lead.best), "end"),
        text(PEER_LEFT, baseline, short_name(lead.peer)),
        text(UNIT_LEFT, baseline, row.unit),
    ]


def draw_heading() -> list[str]:
    return [
        text(MARGIN, 24, "mayfly beside the best peer in each row", style='font-size="17" font-weight="600"'),
        text(MARGIN, 44, "A bar is the peer's figure over mayfly's. To the right of 1×, mayfly is ahead."),
        text(OURS_RIGHT, TOP - 16, "mayfly", "end", 'font-weight="600"'),
        text(BEST_RIGHT, TOP - 16, "peer", "end", 'font-weight="600"'),
    ]


def render(results: Results) -> str | None:
    """None if no row has a lead."""
    groups = {
        title: leads
        for title, rows in results.groups()
        if (leads := [(row, lead) for row, cells in rows if (lead := find_lead(row, cells))])
    }
    if not groups:
        return None
    axis = Axis([lead.ratio for leads in groups.values() for _, lead in leads])
    shapes = draw_heading()
    baseline = TOP - LINE_HEIGHT
    for title, leads in groups.items():
        baseline += LINE_HEIGHT + GROUP_GAP
        shapes.append(text(MARGIN, baseline, title, style='font-weight="700"'))
        for row, lead in leads:
            baseline += LINE_HEIGHT
            shapes += draw_row(axis, row, lead, baseline)
    grid = axis.draw(baseline + 8)
    shapes.append(text(MARGIN, baseline + 34, f"{results.machine}.", style='font-size="11"'))
    shapes.append(text(MARGIN, baseline + 50, results.describe_servers(), style='font-size="11"'))
    height = baseline + 50 + MARGIN
    opening = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" '
        f'viewBox="0 0 {WIDTH} {height}" role="img" fill="{INK}" '
        'font-family="system-ui, Helvetica, Arial, sans-serif" font-size="12">'
    )
    return "\n".join([opening, "<title>mayfly's lead over the best peer</title>", *grid, *shapes, "</svg>\n"])
