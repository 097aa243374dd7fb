"""Storage and swing, on paths: a policy by regression, and the two bounds that it gives."""
