"""The equilibrated flux t, in H(div)."""
