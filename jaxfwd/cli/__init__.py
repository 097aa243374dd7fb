"""The `jaxfwd` command."""
