"""Static condensation to facets and to the skeleton, and its multigrid."""
