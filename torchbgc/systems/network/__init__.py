"""Blooms on a network of polygons, week by week."""
