"""A model as a probability distribution: bands, evidence, the causal filter, forecasts, draws."""
