"""Bounds, supports, flat pieces and compact fields, found from the Gaussian fit."""
