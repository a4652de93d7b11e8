"""The Fourier space scheme: its grid and wavenumbers, and the transforms between points and modes."""
