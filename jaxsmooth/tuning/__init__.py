"""`tune`: choose `Free` values by a held-out loss, and those of a solver for speed."""
