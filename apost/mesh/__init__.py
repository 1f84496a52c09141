"""Cells, facets and subregions of a DOLFINx mesh, as arrays over the cells that a rank owns."""
