"""Studies that are no grid of cells, such as the one on the Keele meters."""
