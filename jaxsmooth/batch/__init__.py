"""Many trials at once: reading them, padding and stacking them, and mapping over devices."""
