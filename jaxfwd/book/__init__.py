"""The entry points on a book, which send each product to the pricer or the simulation that suits it."""
