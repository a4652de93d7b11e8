"""What it takes to resume the stores of earlier releases. No other code knows how those differ.

| A store without | was begun when | and so it goes on |
|---|---|---|
| `normalisation` | some laws had another scale | on that scale |
| `form` | Fourier schemes stepped the fields that an action needs | in those fields |
"""

from collections.abc import Mapping
from typing import Any

Settings = Mapping[str, Any]  # as a store's journal holds them


def steps_action_fields(stored: Settings) -> bool:
    """Tell whether the store's checkpoints hold the components of the multisymplectic form."""
    return stored.get("form") is None


def has_former_scale(stored: Settings) -> bool:
    """Tell whether the store holds its laws on the scale of the first release."""
    return not stored.get("normalisation")
