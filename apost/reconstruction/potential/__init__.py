"""The conforming potential s, in H1."""
