"""The examples in the pages on writing a model, which assert what the pages say."""

import re
from pathlib import Path

import pytest


@pytest.mark.parametrize("name", ["models.md", "equations.md"])
def test_the_examples_run(name):
    page = Path(__file__).parents[2] / "docs" / name
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    names = {}
    exec("\n".join(blocks), names)
    assert names["model"].verify().ok
