"""Weights, penalties, damping and priors become plain rows and a b. Nothing below knows them."""
