"""From a log transform to prices: nodes, interpolation, inversion and their errors. It knows no model."""
