"""Not written yet."""

as_optax = None
