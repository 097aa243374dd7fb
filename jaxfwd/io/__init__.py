"""Books, quotes, curves, histories and models, in and out. `tables` and `vendors` read the files for them."""
