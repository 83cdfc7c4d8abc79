"""How well a model fits: LOO, WAIC, DIC and predictive checks."""
