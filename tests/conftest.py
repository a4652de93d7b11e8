import os
import tempfile
from pathlib import Path

from hypothesis import settings

# The cache is keyed on the emitted text, so test runs may share it; the user's own cache stays untouched.
# Hypothesis would parse every solver in it for constants, unless the path has a part named "tests".
os.environ.setdefault("MSGEN_CACHE", str(Path(tempfile.gettempdir(), f"msgen-{Path.home().name}", "tests")))
os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=20)
settings.load_profile("seeded")
