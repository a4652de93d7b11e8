"""The equations of Runge–Kutta collocation on cells, which kernels/cells solves."""
