"""What MkDocs adds to the pages, so that they read alike in the repository and on the site."""

import re
from pathlib import Path

from mkdocs.structure.files import File, InclusionLevel

ROOT = Path(__file__).parents[2]
LINK_TO_A_MODEL = re.compile(r"\]\(\.\./((?:\.\./)*models/\w+)\.py\)")


def on_files(files, config):
    """Give each bundled model's file a page, since the site cannot link to the repository."""
    for path in sorted((ROOT / "models").glob("*.py")):
        text = f"# models/{path.name}\n\n```python\n{path.read_text(encoding='utf-8')}```\n"
        page = File.generated(config, f"models/{path.stem}.md", content=text)
        page.inclusion = InclusionLevel.NOT_IN_NAV
        files.append(page)
    return files


def on_page_markdown(markdown, **_):
    """Turn each link to a model's file into a link to its page."""
    return LINK_TO_A_MODEL.sub(r"](\1.md)", markdown)
