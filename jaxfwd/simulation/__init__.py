"""Monte Carlo. Shares no numerics with the Fourier pricer, so that each checks the other."""
