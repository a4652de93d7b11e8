"""The examples in docs/models.md, which assert what the page says."""

import re
from pathlib import Path


def test_the_examples_on_writing_a_model_run():
    page = Path(__file__).parents[2] / "docs" / "models.md"
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    names = {}
    exec("\n".join(blocks), names)
    assert names["model"].verify().ok
