"""Action -> first-order real form -> Structure."""
