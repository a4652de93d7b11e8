"""Every case gives its recorded results, to round-off. record.py says when to record again."""

import numpy as np
import pytest
from recorded.cases import BUNDLED, CASES, RESULTS, changes, digest, solve


def fields(arrays):
    return {name for name in arrays if " field " in name}


@pytest.mark.filterwarnings("error::msgen.MsgenWarning")
@pytest.mark.parametrize("name", CASES)
def test_a_case_gives_its_recorded_results(name):
    """A run may come to track more laws than it did, but no fewer, and it shows the same fields."""
    case = CASES[name]()
    arrays = digest(case, solve(case))
    with np.load(RESULTS / f"{name}.npz") as recorded:
        assert changes(recorded, arrays) == []
        assert fields(arrays) == fields(recorded)


def test_every_bundled_model_is_a_case_and_every_result_has_one():
    models = RESULTS.parents[2] / "models"
    assert {path.stem for path in models.glob("*.py")} == set(BUNDLED)
    assert {path.stem for path in RESULTS.iterdir()} == set(CASES)


@pytest.mark.parametrize("values", [[1, 2 + 1e-10], [1, np.nan], [1, 2, 3]])
def test_a_change_beyond_round_off_is_seen(values):
    recorded = {"0 field u": np.array([1.0, 2.0])}
    assert changes(recorded, {"0 field u": np.array(values)})
    assert changes(recorded, {"0 field v": recorded["0 field u"]})
    assert not changes(recorded, {"0 field u": recorded["0 field u"] + 1e-14})
