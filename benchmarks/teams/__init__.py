"""Several callers on one pool: what each gets when another sends too much."""
