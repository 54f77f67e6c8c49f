"""`fit`: estimate `Free` values by maximising the evidence."""
