"""What `tune` and `fit` share: the `Free` values, their starts, the trials and the result."""
