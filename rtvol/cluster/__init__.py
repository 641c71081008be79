"""Running on many machines. Only `on_ray` touches Ray."""
