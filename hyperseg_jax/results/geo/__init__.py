"""Georeferenced and huge rasters. All but `detecting` need the `geo` extra."""
