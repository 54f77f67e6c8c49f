"""`learning_curve`: how a subject improves, from choices, reaction times and spikes."""
