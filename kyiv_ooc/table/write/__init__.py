"""The formats of `read`, outward."""
