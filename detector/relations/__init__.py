"""The `law` residual: how each sensor moves with the others and with its own past."""
