"""A logarithm that has the same bits on every machine."""

import math


def logarithm(x: float) -> float:
    """From + - * / alone. math.log may round differently on another machine."""
    mantissa, exponent = math.frexp(x * math.sqrt(2))
    z = (mantissa - math.sqrt(0.5)) / (mantissa + math.sqrt(0.5))  # |z| < 0.18
    y = z * z
    series = 1 + y * (1 / 3 + y * (1 / 5 + y * (1 / 7 + y * (1 / 9 + y / 11))))
    return 2 * z * series + (exponent - 1) * 0.6931471805599453
