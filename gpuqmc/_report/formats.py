"""Numbers as chemists write them."""

import html
import math
import shlex
from collections.abc import Iterable


def finite(value: float | None) -> float | None:
    """JSON has no NaN."""
    return value if value is not None and math.isfinite(value) else None


def resume_command(path: str) -> str:
    return shlex.join(["gpuqmc", "resume", "./" * path.startswith("-") + path])


def folder_rows(output: str | None, status: str) -> list[tuple[str, str]]:
    """Where a study is kept, and how to go on with one that has stopped."""
    if not output:
        return []
    has_stopped = status in ("interrupted", "out of time", "unfinished")
    return [("Folder", output), *[("To go on", resume_command(output))] * has_stopped]


def with_error(value: float, error: float) -> str:
    """-109.27834(21): two digits of the error, in the last places."""
    if not math.isfinite(value):
        return "unknown"
    if not math.isfinite(error) or error < 1e-9:
        return f"{value:.8f}" if math.isfinite(error) else f"{value:.5f}(?)"
    places = max(1 - math.floor(math.log10(float(f"{error:.2g}"))), 0)
    shown = f"{error:.{places}f}" if error >= 1 else round(error * 10**places)
    return f"{value:.{places}f}({shown})"


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    if seconds > 3 * 86400:
        return f"{seconds / 86400:,.0f} days"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def html_table(rows: Iterable[Iterable[str]]) -> str:
    cell = '<td style="text-align:left">{}</td>'.format
    lines = ("".join(cell(html.escape(text)) for text in row) for row in rows)
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"
