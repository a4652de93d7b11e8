"""A progress bar, in a terminal or in a notebook."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from html import escape
from time import monotonic

Progress = Callable[[int, int], object]
_REFRESH = 0.25  # seconds


@contextmanager
def progress_of(progress: Progress | bool | None, label: str) -> Iterator[Progress | None]:
    """The function of (done, total) that the argument `progress` stands for. True asks for a bar."""
    if progress is not True:
        yield None if progress is False else progress
        return
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    with (_in_notebook if hasattr(shell, "kernel") else _in_terminal)(label) as move:
        yield move


@contextmanager
def _in_terminal(label: str) -> Iterator[Progress]:
    """It goes to standard error. A log gets only its last state."""
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
        console=Console(stderr=True, soft_wrap=True),
        refresh_per_second=1 / _REFRESH,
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


@contextmanager
def _in_notebook(label: str) -> Iterator[Progress]:
    """Plain HTML, since Rich's bar needs ipywidgets there."""
    from IPython.display import display

    def shown(text: str, value: str = "") -> dict[str, str]:
        return {"text/plain": text, "text/html": f"<progress {value}></progress> {escape(text)}"}

    handle = display(shown("Compiling"), raw=True, display_id=True)
    began, due, first, value = 0.0, 0.0, None, 0.0

    def move(done: int, total: int) -> None:
        nonlocal began, due, first, value
        if first is None:
            began, first = monotonic(), done
        value = done / total
        if (now := monotonic()) >= due or done == total:
            due, timing = now + _REFRESH, f" in {now - began:.1f} s" * (done == total)
            if first < done < total:
                timing = f", {(now - began) * (total - done) / (done - first):.0f} s left"
            handle.update(shown(f"{label}: {value:.0%}{timing}", f'value="{value:.4f}"'), raw=True)

    try:
        yield move
    except BaseException:
        handle.update(shown(f"{label}: stopped at {value:.0%}", f'value="{value:.4f}"'), raw=True)
        raise
