"""Elements and their bases; the unknowns on facets and at nodes, with their constraints."""
