"""The inverse problem: from equations to an action and forces. `search` drives the other modules."""
