"""What `predict` writes: masks, overlays, polygons, tables, rasters and video."""
