"""Every public name is in the reference, and its docstring has an example that runs."""

import doctest
import inspect
import re
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import sympy as sp

import msgen

API = Path(__file__).parents[1] / "docs" / "reference" / "api"
SYMBOLS = ["t", "x", "y", "z", "dt", "dW"]  # they have no docstrings, so notation.md describes them
NAMES = [name for name in msgen.__all__ if name not in [*SYMBOLS, "__version__"]]


def documented():
    """Return the public functions and classes by name, and the methods of `Model` and `Solver`."""
    objects = {name: getattr(msgen, name) for name in NAMES}
    for owner in (msgen.Model, msgen.Solver):
        for name, method in inspect.getmembers(owner, inspect.isroutine):
            if not name.startswith("_"):
                objects[f"{owner.__name__}.{name}"] = method
    return objects


def failures_of(docstring):
    """Run the examples with the imports that the reference assumes, and return the report of what failed."""
    imports = {name: getattr(msgen, name) for name in [*SYMBOLS, "d"]} | {"msgen": msgen, "np": np, "sp": sp}
    examples = doctest.DocTestParser().get_doctest(docstring, imports, "example", None, None)
    assert examples.examples, "The docstring has no example."
    report = []
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always", msgen.MsgenWarning)
        doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(examples, out=report.append)
    plt.close("all")
    doubts = [str(warning.message) for warning in given if warning.category.__module__ == "msgen.errors"]
    return "\n".join(report + doubts)


def test_the_reference_has_every_public_name():
    pages = "".join(page.read_text(encoding="utf-8") for page in API.glob("*.md"))
    assert sorted(re.findall(r"^::: msgen\.(\w+)$", pages, re.MULTILINE)) == sorted(NAMES)


@pytest.mark.parametrize("name", documented())
def test_the_example_of_a_docstring_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = failures_of(documented()[name].__doc__.partition("Example:\n")[2])
    assert not report, report


def test_a_wrong_output_and_a_warning_are_found():
    assert "Got:" in failures_of(">>> msgen.Gauss(2).stages\n3\n")
    assert "doubtful" in failures_of(
        ">>> import warnings\n>>> warnings.warn('doubtful', msgen.GridWarning)\n"
    )
