"""A compiler that makes one native function of a JAX function, loops and all.

It runs the function on a grid of instances, and knows nothing of what they compute. `program.py`
is the way in, and docs/reference/architecture.md describes the passes.
"""
