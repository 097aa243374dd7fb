"""The Riccati solve, Fourier inversion and Greeks."""
