"""A Gaussian process that is observed once: the cheapest exact way to hold and to condition it."""
