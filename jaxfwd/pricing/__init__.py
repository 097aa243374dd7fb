"""A pricer for each kind of underlying, and the one driver that groups, pads and refines for them all."""
