"""Many runs: their plan, chunks, processes and checkpoints."""
