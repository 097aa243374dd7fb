"""The Riccati system: lanes in, the log transform and its Jacobian out. It knows no strike."""
