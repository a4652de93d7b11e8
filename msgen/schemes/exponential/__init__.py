"""The equations of an exponential step, in symbols. `semilinear` is the place to start."""
