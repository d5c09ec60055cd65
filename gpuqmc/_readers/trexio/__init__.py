"""TREXIO, the exchange format of quantum Monte Carlo programs."""
