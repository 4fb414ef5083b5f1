"""Where the unknowns are: the domain, its grids and meshes, and the fields they carry."""
