"""The equations of Fourier collocation, which kernels/fourier solves, and what its steps cannot follow."""
