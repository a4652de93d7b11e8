"""The examples in the README and in docs/ run as a reader would run them, in an empty folder.

They must end with status 0, give no warning, print what the page shows, and draw its pictures.
"""

import pytest
from examples import IMAGES, PICTURE, ROOT, BrokenExample, blocks_of, pages, run_page, with_outputs, words_of

TUTORIAL = "docs/start/tutorial.md"  # test_tutorial.py runs it in Jupyter
PAGES = [page.relative_to(ROOT).as_posix() for page in pages()]
LANGUAGES = {"python", "sh", "text", "toml", "json"}
DRAWN_ELSEWHERE = {"docs/gallery.md", "docs/index.md", "docs/reference/performance.md"}

# What a page says of its examples without asserting it. Each is added to the end of the page's script.
CLAIMS = {
    "README.md": "assert 'mass' in model.conservation_laws()",
    "docs/ideas/long-runs.md": "assert name == 'Radau' and run['mass'][-1] < 0.95 * run['mass'][0]",
    "docs/tasks/boundaries.md": "assert abs(result['u'][0, -1]).max() < 1e-3",
    "docs/tasks/damping.md": "assert abs(result['mass'] - 2 * np.exp(-0.4 * time)).values.max() < 1e-11",
    "docs/tasks/noise.md": "assert abs(result['kinetic_mean'][-40:].values.mean() - 6.4) < 0.2",
    "docs/tasks/order.md": "assert 1.3 < study.strong.order < 2.2",
    "docs/tasks/xmds.md": "assert abs(result['N_mean'][-1] - 32 * (1 - np.exp(-4))) < 2",
    "docs/reference/equations.md": "assert model.verify().ok",
    "docs/reference/gauss.md": "assert report.ok",
    "docs/reference/models.md": "assert model.verify().ok",
    "docs/reference/problems.md": (
        "whole = solver.run(dataclasses.replace(noisy, t_end=2), members=4, seed=1)\n"
        "np.testing.assert_allclose(second['u'][:, -1], whole['u'][:, -1], atol=1e-11)"
    ),
}


@pytest.mark.parametrize("page", [page for page in PAGES if page != TUTORIAL])
def test_the_examples_of_a_page_run(page, tmp_path):
    text = (ROOT / page).read_text(encoding="utf-8")
    languages = {block.language for block in blocks_of(text)}
    assert languages <= LANGUAGES, "an example with another label would not be run"

    printed = run_page(text, tmp_path, CLAIMS.get(page, ""))
    remedy = f"If the new output is right, run: python docs/tools/examples.py {page}"
    assert words_of(with_outputs(text, printed)) == words_of(text), remedy
    if page not in DRAWN_ELSEWHERE:
        for picture in PICTURE.findall(text):
            assert (tmp_path / picture).exists(), f"No example of the page saves {picture}."


def test_every_picture_is_shown_and_small():
    shown = {picture for page in pages() for picture in PICTURE.findall(page.read_text(encoding="utf-8"))}
    sizes = {path.name: path.stat().st_size for path in IMAGES.iterdir()}
    assert set(sizes) == shown
    assert {name for name, size in sizes.items() if size > 100_000} == set()


def test_the_gallery_has_every_bundled_model():
    gallery = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    assert set(PICTURE.findall(gallery)) == {f"{path.stem}.png" for path in (ROOT / "models").glob("*.py")}


def test_outputs_go_to_their_own_examples(tmp_path):
    page = "```python\nprint('a')\n```\n\n```python\nprint('b')\n```\n\n```text\n{}\n```\n"
    stale = page.format("old")
    assert with_outputs(stale, run_page(stale, tmp_path)) == page.format("b")
    assert words_of(stale) != words_of(page.format("b"))


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("```python\na = 0\n```\nProse.\n\n  ```python\n  1 / a\n  ```\n", "line 7"),
        ("```python\nimport warnings\nwarnings.warn('doubtful')\n```\n", "doubtful"),
        ("```python\nimport atexit, os\natexit.register(os._exit, 3)\n```\n", "status 3"),
        ("```sh\nmsgen list  # all of them\nmsgen lost\n```\n", "msgen lost"),
    ],
    ids=["error", "warning", "exit", "command"],
)
def test_a_broken_example_is_found(text, complaint, tmp_path):
    with pytest.raises(BrokenExample, match=complaint):
        run_page(text, tmp_path)
