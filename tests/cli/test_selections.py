"""Selections and reductions of a result are drawn with their own values, or refused with a remedy."""

from contextlib import suppress
from functools import cache

import numpy as np
import pytest
import xarray as xr
from ensembles import increments, problem, run
from matplotlib import pyplot

import msgen
from msgen import InputError
from msgen.report import plots

SIGMAS = [0.1, 0.5, 0.9]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@cache
def result(kind="plain", keep="fields"):
    """Four members, of which the first fails; or two for each value of a sweep; or a field in a plane."""
    if kind == "plane":
        values = np.random.default_rng(0).normal(size=(4, 5, 7, 6))
        dims = ("member", "time", "x", "y")
        field = (dims, values, {"role": "field", "long_name": "p"})
        points = {name: np.arange(length) / 2 for name, length in zip(dims[1:], (5, 7, 6), strict=True)}
        variables = {"p": field, "status": ("member", [0] * 4)}
        return xr.Dataset(variables, {"member": range(4), **points}, {"model": "plane"})
    if kind == "sweep":
        return run(problem(parameters={"sigma": SIGMAS}), repeats=2, seed=0, save_every=5, keep=keep)
    with pytest.warns(msgen.FailureWarning):
        return run(increments=increments(4, failing=[(0, 9)]), save_every=5, keep=keep)


def curve(figure, label):
    (axes,) = (axes for axes in figure.axes if axes.get_ylabel() == label)
    return axes.lines[0].get_xydata().T


def image(figure):
    return figure.axes[0].collections[0].get_array()


def title(figure):
    return figure.subfigs[0].get_suptitle()


def test_one_time_gives_the_profile_and_the_distribution_over_the_members():
    last = result().isel(time=-1)
    figures = msgen.plot(last, fields=["p"])
    assert list(figures) == ["solution", "ensemble"]
    assert np.array_equal(curve(figures["solution"], "p"), [last["x"], last["p"][1]])
    assert figures["solution"].axes[0].get_title() == "t = 0.2"
    (axes,) = (axes for axes in figures["ensemble"].axes if axes.get_xlabel() == "overlap, t = 0.2")
    assert np.array_equal(axes.lines[0].get_xdata()[1:], np.sort(last["overlap"][1:]))


def test_one_member_is_drawn_under_its_number():
    figures = msgen.plot(result().sel(member=2), fields=["p"])
    assert list(figures) == ["solution", "conservation"]
    assert title(figures["solution"]) == "ring: member 2"
    assert np.array_equal(image(figures["solution"]), result()["p"][2])


@pytest.mark.parametrize("index", [3, [3]])
def test_one_point_gives_a_curve_in_time(index):
    figure = msgen.plot(result().isel(x=index), fields=["p"])["solution"]
    label = f"p at x = {float(result()['x'][3]):.3g}"
    assert np.array_equal(curve(figure, label), [result()["time"], result()["p"][1, :, 3]])


def test_a_cut_of_a_plane_is_drawn_over_space_and_time():
    figure = msgen.plot(result("plane").sel(x=1))["solution"]
    assert (figure.axes[0].get_title(), figure.axes[1].get_xlabel()) == ("p at x = 1", "y")
    assert np.array_equal(image(figure), result("plane")["p"][0, :, 2])


@pytest.mark.parametrize("keep_attrs", [True, False])
def test_a_mean_over_the_members_is_not_called_a_member(keep_attrs):
    mean = result().mean("member", keep_attrs=keep_attrs)
    figures = msgen.plot(mean, fields=["p"])
    assert title(figures["solution"]).endswith(": reduced over the members")
    assert np.array_equal(image(figures["solution"]), mean["p"])
    assert np.array_equal(curve(figures["conservation"], "overlap")[1], mean["overlap"])


@pytest.mark.parametrize("keep", ["fields", "statistics"])
def test_one_value_of_a_sweep_shows_only_its_own_members(keep):
    figures = msgen.plot(result("sweep", keep).sel(sweep=0.5))
    assert title(figures["ensemble"]) == "ring, sigma = 0.5: 2 members"
    expected = result("sweep")["overlap"][2:4].mean("member")
    np.testing.assert_allclose(curve(figures["ensemble"], "overlap")[1], expected)


@pytest.mark.parametrize("names", [["overlap"], ["overlap_mean"], ["overlap", "overlap_mean", "status"]])
@pytest.mark.parametrize("lose", [xr.Dataset.copy, xr.Dataset.drop_attrs])
def test_some_variables_of_a_sweep_are_never_averaged_across_it(names, lose):
    figure = msgen.plot(lose(result("sweep")[names]))["ensemble"]
    expected = result("sweep")["overlap"].values[:, -1].reshape(3, 2).mean(axis=1)
    np.testing.assert_allclose(curve(figure, "overlap at t = 0.2"), [SIGMAS, expected])


def test_a_failed_member_stays_out_of_the_means_without_status():
    figure = msgen.plot(result()[["overlap"]])["ensemble"]
    assert title(figure) == "ring: 3 members"
    np.testing.assert_allclose(curve(figure, "overlap")[1], result()["overlap_mean"])


def test_stored_statistics_keep_their_own_count_when_members_are_selected():
    figures = msgen.plot(result(keep="statistics").sel(member=[1, 2]))
    assert [title(figure) for figure in figures.values()] == ["ring: mean of 3 members", "ring: 3 members"]


def test_the_order_of_dimensions_and_of_points_does_not_matter():
    shuffled = (
        result().transpose("x", "time", ...).roll(x=4, roll_coords=True).isel(time=slice(None, None, -1))
    )
    assert np.array_equal(image(msgen.plot(shuffled, fields=["p"])["solution"]), result()["p"][1])


def test_a_derived_field_is_drawn_under_its_own_name_and_the_selection_is_left_alone():
    derived = result().assign(twice=(2 * result()["p"]).assign_attrs(result()["p"].attrs))
    before = derived.copy(deep=True)
    for name in ("p", "twice"):
        figure = msgen.plot(derived, fields=[name])["solution"]
        assert figure.axes[0].get_title() == name
        assert np.array_equal(image(figure), derived[name][1])
    assert derived.identical(before)


def test_a_mask_and_two_joined_runs_are_drawn():
    masked = result().where(result()["x"] > 2, drop=True)
    figures = msgen.plot(masked, fields=["p"])
    assert np.array_equal(image(figures["solution"]), masked["p"][1])
    assert np.array_equal(curve(figures["conservation"], "overlap")[1], result()["overlap"][1])
    halves = [result().isel(time=slice(3)), result().isel(time=slice(3, None))]
    joined = xr.concat(halves, "time", data_vars="all")
    assert np.array_equal(image(msgen.plot(joined, fields=["p"])["solution"]), result()["p"][1])


@pytest.mark.parametrize(
    ("select", "message", "remedy"),
    [
        (lambda r: r["p"], r"result\[\[name\]\]", lambda r: r[["p"]]),
        (lambda r: r[["W"]], r"result\[\[name\]\]", lambda r: r[["W", "p"]]),
        (lambda r: r.sel(time=slice(7, 8)), "empty along `time`", lambda r: r.sel(time=r["time"][2:])),
        (
            lambda r: r.groupby("sigma").mean(),
            "isel.*'sigma': 0",
            lambda r: r.groupby("sigma").mean().isel(sigma=0),
        ),
        (lambda r: r.drop_vars("sigma"), "choose one member", lambda r: r.drop_vars("sigma").isel(member=0)),
        (lambda r: r.assign_coords(member=list("abcdef")), "drop_vars", lambda r: r.drop_vars("member")),
        (lambda r: r.sel(member=0, sweep=0.5), "either the members or", lambda r: r.sel(sweep=0.5)),
        (lambda r: r.isel(member=0, time=0, x=0), "less narrowly", lambda r: r.isel(member=0, time=0)),
    ],
)
def test_what_cannot_be_drawn_is_refused_with_a_remedy(select, message, remedy):
    with pytest.raises(InputError, match=message):
        msgen.plot(select(result("sweep")))
    assert "solution" in msgen.plot(remedy(result("sweep")))


def test_a_film_of_a_selection_needs_space_and_time():
    for selection in (result().isel(time=-1), result().isel(x=0)):
        with pytest.raises(InputError, match="Select a range.*msgen.plot"):
            msgen.animate(selection)
        assert "solution" in msgen.plot(selection)
    mean = result("plane").isel(y=1, time=slice(2, None)).mean("member")
    film = msgen.animate(mean)
    assert film.to_jshtml().count("data:image/png") == 3
    assert np.array_equal(film._fig.axes[0].lines[-1].get_ydata(), mean["p"][-1])


STEPS = {
    "last time": lambda r: r.isel(time=-1),
    "mean in time": lambda r: r.mean("time"),
    "member": lambda r: r.isel(member=-1),
    "dropped member": lambda r: r.isel(member=0, drop=True),
    "spread": lambda r: r.std("member"),
    "quantiles": lambda r: r.quantile([0.1, 0.9], "member"),
    "finished": lambda r: r.where(r["status"] == 0),
    "value": lambda r: r.isel(sweep=1),
    "masked value": lambda r: r.where(r["sweep"] > 0.2),
    "mean of values": lambda r: r.mean("sweep"),
    "point": lambda r: r.isel(x=1),
    "mask": lambda r: r.where(r["x"] > 1),
    "sum in space": lambda r: r.sum("x"),
    "first variable": lambda r: r[list(r)[:1]],
    "statistics": lambda r: r[[name for name in r if name.endswith("_mean")]],
    "no attributes": lambda r: r.drop_attrs(),
    "positive": lambda r: r > 0,
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning:numpy", "ignore::RuntimeWarning:xarray")
@pytest.mark.parametrize(
    "arguments",
    [("plain",), ("plain", "integrals"), ("sweep",), ("sweep", "statistics"), ("plane",)],
    ids=str,
)
def test_chains_of_selections_never_give_a_traceback(arguments):
    generator = np.random.default_rng(list(repr(arguments).encode()))
    drawn = 0
    for _ in range(16):
        chain = generator.choice(list(STEPS), generator.integers(1, 4), replace=False).tolist()
        selection = result(*arguments)
        for name in chain:
            with suppress(KeyError, ValueError, TypeError):  # xarray itself refuses this step
                selection = STEPS[name](selection)
        print(chain)  # shown if the test fails
        with suppress(InputError):
            plots.overview(selection)
            drawn += 1
    assert drawn >= 8
