"""From a stepper's state to fields, integrals, errors and warnings."""
