"""The formats of particular exchanges and data vendors, one file for each."""
