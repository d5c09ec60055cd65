"""Several runs that answer one question: a reaction or a curve."""
