"""How the result of several runs prints."""

from collections.abc import Sequence

from gpuqmc._errors import printable
from gpuqmc._report.formats import html_table


class Tabular:
    """What prints as columns, with remarks below them."""

    _TEXT_COLUMNS = 0  # the first ones, which are flush left

    def _table(self) -> list[list[str]]:
        raise NotImplementedError

    def _remarks(self) -> list[Sequence[str]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        table = self._table()
        layout = "  ".join(
            f"{{:{'<' if k < self._TEXT_COLUMNS else '>'}{max(map(len, column))}}}"
            for k, column in enumerate(zip(*table, strict=True))
        )
        lines = [layout.format(*row).rstrip() for row in table]
        remarks = [f"{name:<12} {text}" for name, text in self._remarks()]
        return printable("\n".join(lines + [""] * bool(remarks) + remarks))

    def _repr_html_(self) -> str:
        return html_table(self._table()) + html_table(self._remarks())
