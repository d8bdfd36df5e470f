"""The loops that feed gradients to a method: one run, or a batch of runs."""
