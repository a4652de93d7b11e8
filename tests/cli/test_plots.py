import numpy as np
import pytest
import xarray as xr
from ensembles import increments, problem, run
from matplotlib import pyplot, rc_context, rcParams
from PIL import Image

import msgen
from msgen import InputError
from msgen.report import plots, summary
from msgen.report.highlights import highlights


@pytest.fixture(scope="module")
def result():
    bump = problem(initial={"p": lambda x: np.exp(np.cos(x)) / 2, "q": lambda x: np.sin(x)})
    with pytest.warns(msgen.FailureWarning):
        return run(bump, increments=increments(5, failing=[(0, 9)]), save_every=2)


def made_up(values):
    """A result with one field, whose values are (times, *points)."""
    dims = ("time", *"xyz"[: values.ndim - 1])
    return xr.Dataset(
        {
            "u": (("member", *dims), values[None], {"role": "field", "long_name": "u"}),
            "status": ("member", [0]),
        },
        {
            "member": [0],
            **{dim: np.arange(length) / 2 for dim, length in zip(dims, values.shape, strict=True)},
        },
        {"model": "made up"},
    )


def images(figure):
    return [axes.collections[0].get_array() for axes in figure.axes if axes.get_title()]


def labelled(figure, label):
    return next(axes for axes in figure.axes if axes.get_ylabel() == label)


def test_two_real_fields_that_form_a_complex_one_are_drawn_as_its_squared_modulus(result):
    figure = plots.figures(result)["solution"]
    (image,) = images(figure)
    assert figure.axes[0].get_title() == "|p + iq|²"
    np.testing.assert_allclose(image, (result["p"] ** 2 + result["q"] ** 2).sel(member=1))


def test_the_fields_of_a_wave_equation_are_not_paired():
    u, v, w = msgen.fields("u v w")
    lagrangian = w**2 / 2 - w * u.diff(msgen.x) - v**2 / 2 - u**2 / 2
    model = msgen.Model(v * msgen.d(u) + lagrangian * msgen.dt, [u, v, w])
    assert highlights(model._structure, model._densities().values()) == [["u"], ["v"]]


def test_the_errors_of_one_member_and_their_mean_and_spread_are_drawn(result):
    figures = plots.figures(result, member=2)
    change = result["momentum"] - result["momentum"][:, 0]
    assert np.array_equal(
        labelled(figures["conservation"], "change in momentum").lines[0].get_ydata(), change[2]
    )
    axes = labelled(figures["ensemble"], "change in momentum")
    mean, spread = change[1:].mean("member"), change[1:].std("member", ddof=1)
    np.testing.assert_allclose(axes.lines[0].get_ydata(), mean, atol=1e-14)
    band = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx((mean + spread).values.max(), rel=1e-6)
    assert spread.max() > 1e-8


def test_a_failed_member_is_drawn_as_far_as_it_got(result, tmp_path):
    (image,) = images(plots.figures(result, member=0)["solution"])
    assert image.mask.all(axis=1).tolist() == [False] * 5 + [True] * 6
    assert len(plots.write_beside(result.sel(member=[0]), tmp_path / "a.nc", overwrite=False)) == 2
    assert summary.tables(result.sel(member=[0])) == []


@pytest.mark.parametrize(
    ("options", "kinds"),
    [
        ({"members": 1}, {"solution", "conservation"}),
        ({"members": 3, "keep": "integrals"}, {"solution", "conservation", "ensemble"}),
        ({"members": 3, "keep": "statistics"}, {"solution", "ensemble"}),
    ],
)
def test_a_result_gets_the_figures_that_it_has_data_for(options, kinds):
    assert set(plots.figures(run(seed=0, **options))) == kinds


def test_a_plane_wave_shows_its_real_part():
    wave = np.exp(1j * np.arange(40.0).reshape(5, 8))
    np.testing.assert_allclose(images(plots.figures(made_up(wave))["solution"])[0], wave.real)


def test_two_dimensions_are_shown_at_four_times_with_x_across():
    values = np.random.default_rng(0).normal(size=(7, 6, 5))
    assert np.array_equal(images(plots.figures(made_up(values))["solution"]), values[::2].transpose(0, 2, 1))


def test_three_dimensions_are_cut_across_the_direction_in_which_least_changes():
    values = np.random.default_rng(0).normal(size=(2, 6, 1, 4)) * np.array([1, 1.02, 1.01])[:, None]
    figure = plots.figures(made_up(values))["solution"]
    assert np.array_equal(images(figure), values[:, :, 1].transpose(0, 2, 1))
    assert labelled(figure, "u at y = 0.5")


def test_an_absent_member_or_field_is_named(result):
    with pytest.raises(InputError, match="no member 9.*0 to 4"):
        plots.figures(result, member=9)
    with pytest.raises(InputError, match="no field 'u'.*p, q, v, w"):
        plots.figures(result, fields=["u"])


def test_plot_gives_pyplots_figures_and_replaces_only_its_own_files(result, tmp_path):
    figures = msgen.plot(result, out=tmp_path / "all.png")
    assert list(figures) == ["solution", "conservation", "ensemble"]
    assert all(pyplot.fignum_exists(figure.number) for figure in figures.values())
    assert (tmp_path / "all.png").read_bytes().startswith(b"\x89PNG")
    (tmp_path / "mine.png").write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        msgen.plot(result, out=tmp_path / "mine.png")
    with pytest.raises(InputError, match="whole result"):
        msgen.plot(result["p"])
    pyplot.close("all")


@pytest.mark.parametrize("shape", [(3, 9), (3, 6, 5)])
def test_an_animation_shows_each_saved_time(shape, tmp_path):
    values = np.random.default_rng(0).normal(size=shape)
    film = msgen.animate(made_up(values), out=tmp_path / "u.gif")
    with Image.open(tmp_path / "u.gif") as image:
        assert image.n_frames == 3
    axes = film._fig.axes[0]
    shown = axes.lines[-1].get_ydata() if len(shape) == 2 else axes.collections[0].get_array().T
    assert np.array_equal(shown, values[-1])
    for name, message in {"u.gif": "already exists", "u.png": r"\.gif"}.items():
        with pytest.raises(InputError, match=message):
            msgen.animate(made_up(values), out=tmp_path / name)


def test_a_page_holds_every_frame_however_large(tmp_path):
    result = made_up(np.random.default_rng(0).normal(size=(6, 9)))
    with rc_context({"animation.embed_limit": 0.01}):
        msgen.animate(result, out=tmp_path / "u.html")
        in_a_notebook = msgen.animate(result)._repr_html_()
        assert rcParams["animation.embed_limit"] == 0.01
    for page in ((tmp_path / "u.html").read_text(), in_a_notebook):
        assert page.count("data:image/png") == 6


def test_a_gif_keeps_late_frames_in_which_only_the_time_moves(tmp_path):
    """Pillow merges frames that are alike, so the titles must differ."""
    still = made_up(np.tile(np.arange(9.0), (4, 1))).assign_coords(time=1000 + np.arange(4) / 100)
    msgen.animate(still, out=tmp_path / "u.gif")
    with Image.open(tmp_path / "u.gif") as image:
        assert image.n_frames == 4


def test_a_figure_says_when_it_has_no_room_for_every_panel(result):
    many = result[["overlap"]].assign({f"copy{n}": result["overlap"] for n in range(13)})
    title = plots.figures(many.sel(member=1))["conservation"].subfigs[0].get_suptitle()
    assert title.endswith("(the first 12 of 14 panels)")
