"""A run as a film: curves in one dimension, and colours in two."""

import math
import os
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import animation, rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from msgen.errors import InputError
from msgen.report import pictures
from msgen.report.figures import as_result, plain, time_labels
from msgen.report.selection import as_whole
from msgen.runtime.files import as_path, check_file, write_bytes

FILMS = (".gif", ".html", ".mp4")
_MOST_FRAMES = 120
_PER_SECOND = 15
_NO_LIMIT: Any = {"animation.embed_limit": math.inf}


class Film(animation.FuncAnimation):
    """Matplotlib drops what exceeds `animation.embed_limit` from a page, and says so only in its log."""

    def to_jshtml(self, *arguments: Any, **options: Any) -> str:
        with rc_context(_NO_LIMIT):
            return super().to_jshtml(*arguments, **options)

    def to_html5_video(self, embed_limit: float | None = None) -> str:
        with rc_context(_NO_LIMIT):
            return super().to_html5_video(embed_limit)

    def save(self, *arguments: Any, **options: Any) -> None:
        with rc_context(_NO_LIMIT):
            super().save(*arguments, **options)

    def _repr_html_(self) -> str:
        """A notebook plays it, whatever Matplotlib's settings."""
        return self.to_jshtml()

    def __del__(self) -> None:
        """Matplotlib's own warns of a film that was never played."""


def animate(
    result: xr.Dataset | str | os.PathLike[str],
    member: int | None = None,
    fields: Sequence[str] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> animation.FuncAnimation:
    """One member's fields at up to 120 saved times, as a Matplotlib animation that a notebook plays.

    out: a .gif or .html file in which to save it, or an .mp4 if FFmpeg is installed.
    The other arguments are those of `plot`. Of three dimensions, one plane is shown.

    Example:
        >>> solver = msgen.generate(msgen.load("nls_transport").model)
        >>> problem = msgen.Problem({x: (-20, 20)}, 200, {"p": sp.sech(x), "q": 0}, t_end=1, dt=0.02)
        >>> result = solver.run(problem, seed=0, save_every=25)
        >>> film = msgen.animate(result, out="soliton.gif")
    """
    result, path = as_result(result), None if out is None else as_path(out, "out")
    if path is not None:
        _check_film(path, overwrite)
    name, result, row = pictures.choose_member(as_whole(result), member)
    panels = pictures.panels(result, row, fields, _MOST_FRAMES)
    if not panels:
        raise InputError(
            "The result holds no fields to draw: no member finished and no fields were kept, or the "
            "selection leaves them out. Keep a field over space and time."
        )
    if panels[0].values.ndim == 1 or panels[0].values.sizes["time"] == 1:
        raise InputError(
            "A film needs a field at several points and at several times, and this selection has only one of "
            "either. Select a range, as in isel(time=slice(5, None)), or draw it with msgen.plot."
        )
    figure = Figure(figsize=(4.6 * len(panels), 3.8), dpi=80, layout="constrained")
    canvas = FigureCanvasAgg(figure)
    times = time_labels(panels[0].values["time"].values)
    axes = figure.subplots(1, len(panels), squeeze=False)[0]
    movers = [_first_frame(figure, *pair) for pair in zip(axes, panels, strict=True)]
    name = plain(name) + ", mean of the members" * panels[0].averaged
    title = figure.suptitle(name)
    canvas.draw()
    figure.set_layout_engine("none")  # or the axes would jitter, and each frame take twice as long

    def show(frame: int) -> list[Any]:
        title.set_text(f"{name}, {times[frame]}")
        return [move(frame) for move in movers]

    film = Film(figure, show, len(times), interval=1000 / _PER_SECOND)
    if path is not None:
        write_bytes(path, _encoded(film, path.suffix.lower()), overwrite)
    return film


def _first_frame(figure: Figure, axes: Axes, panel: pictures.Panel) -> Callable[[int], Any]:
    """Draw it on scales that suit all times, and return the function that turns to another."""
    values, x = panel.values.values, panel.values.dims[1]
    axes.set(title=plain(panel.label), xlabel=plain(str(x)))
    if values.ndim == 3:
        mesh = pictures.draw_mesh(axes, panel.values[0].T, pictures.colour_scale(panel.values))
        axes.set_ylabel(plain(str(panel.values.dims[2])))
        figure.colorbar(mesh, ax=axes)
        return lambda frame: mesh.set_array(values[frame].T)
    points, finite = panel.values[x].values, values[np.isfinite(values)]
    axes.plot(points, values[0], "0.8", linewidth=1)
    (line,) = axes.plot(points, values[0], linewidth=1.5)
    axes.update_datalim([(points[0], finite.min()), (points[0], finite.max())])
    axes.margins(x=0)
    return lambda frame: line.set_ydata(values[frame])


def _check_film(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in FILMS:
        raise InputError(f"The name of an animation must end in .gif, .html or .mp4, but got {path}.")
    if path.suffix.lower() == ".mp4" and not animation.writers.is_available("ffmpeg"):
        raise InputError(f"{path} needs the program ffmpeg. Install it, or write a .gif or an .html file.")
    check_file(path, overwrite)


def _encoded(film: Film, suffix: str) -> bytes:
    if suffix == ".html":
        return film.to_jshtml().encode()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"film{suffix}")
        film.save(path, "pillow" if suffix == ".gif" else "ffmpeg")
        return path.read_bytes()
