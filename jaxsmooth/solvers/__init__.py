"""Solvers. They see a chain and its terms, never a model; one loop drives them all."""
