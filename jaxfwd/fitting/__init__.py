"""Parameter transforms, losses and the Optax loop."""
