"""The conforming potential s and the equilibrated flux t that a bound is made of."""
