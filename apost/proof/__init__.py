"""Proofs about UFL expressions: their integrals, their least eigenvalues and their continuity.

Samples cannot rule out a narrow feature, but arithmetic on the expression can. `translation` turns
it into a `program`, `balls` encloses the result of each, `evaluation` does so on the `boxes`
into which cells are cut, and the other modules draw conclusions. `docs/theory.md` has the lemmas.
"""
