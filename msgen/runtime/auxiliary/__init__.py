"""The auxiliary fields at one time, solved from the constraints and from what a stepper stores."""
