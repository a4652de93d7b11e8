"""The exponential Runge–Kutta step. `method` is the place to start."""
