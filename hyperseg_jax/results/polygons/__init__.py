"""Regions as polygons, for labelling tools."""
