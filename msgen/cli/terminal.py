"""What the commands show. Results go to standard output; progress, warnings and errors to standard error."""

import sys
from collections.abc import Sequence


def note(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def table(rows: Sequence[Sequence[str]]) -> None:
    """Print a heading and its rows. Nothing is cut or wrapped, since scripts read these numbers too."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    grid = Table(*rows[0], box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for column in grid.columns[1:]:
        column.justify = "right"
    for row in rows[1:]:
        grid.add_row(*map(Text, row))
    Console(width=1000).print(grid)
