"""DOLFINx's MeshTags to and from arrays with one row per owned cell."""

from __future__ import annotations

from typing import Any

import numpy as np
from dolfinx.mesh import Mesh, MeshTags, meshtags

from apost.mesh.topology import Topology, numbering
from apost.parallel import Array

#: Stands for "no tag" among tags held as floats: what a maximum over nothing gives.
UNTAGGED = np.finfo(float).min


def tag_values(topology: Topology, tags: MeshTags) -> Array:
    """A row per owned cell with its tag, or those of its sides, or `UNTAGGED`. Collective."""
    entities = topology.entities(tags.dim)
    tagged = numbering(topology.comm, topology.mesh.topology.index_map(tags.dim), tags.indices)
    return entities.gather(tagged.reduce(tags.values.astype(float), np.maximum))


def create_tags(mesh: Mesh, dim: int, values: Array, dtype: Any = np.int32) -> MeshTags:
    """The inverse of `tag_values`. Ghosts are tagged too. Collective."""
    topology = mesh.topology
    topology.create_entities(dim)
    topology.create_connectivity(topology.dim, dim)
    topology.create_connectivity(dim, topology.dim)
    index_map = topology.index_map(dim)
    slots = topology.connectivity(topology.dim, dim).array[: values.size]
    owned = numbering(mesh.comm, index_map, slots).reduce(values.ravel(), np.maximum)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    found = numbering(mesh.comm, index_map, entities).gather(owned)
    return meshtags(mesh, dim, entities[found > UNTAGGED], found[found > UNTAGGED].astype(dtype))
