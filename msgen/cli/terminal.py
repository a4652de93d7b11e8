"""What the commands show. Results go to standard output; progress, warnings and errors to standard error."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager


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


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """A function of (done, total) that moves the bar. A log gets only its last state."""
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
        console=Console(stderr=True, soft_wrap=True),
        refresh_per_second=4,
        redirect_stdout=False,
    )

    task = bar.add_task("Compiling", total=None)

    def move(done: int, total: int) -> None:
        bar.update(task, total=total, completed=done, description=label if done else "Compiling")
        bar.start()

    if bar.console.is_terminal:
        bar.start()
    try:
        yield move
    finally:
        bar.update(task, visible=bar.tasks[0].total is not None)
        if bar.live.is_started:
            bar.stop()
