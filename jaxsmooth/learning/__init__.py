"""Learning the `Free` values of a model or solver: `tune` and `fit`."""
