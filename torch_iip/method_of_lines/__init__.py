"""A written partial differential equation against its data: the mesh, the discrete system, the fit and the search."""
