"""Models that hold a `Nonlinear`: a sequence of linear ones, each solved as any other."""
