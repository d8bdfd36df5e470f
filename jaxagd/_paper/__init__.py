"""The experiments of the paper, and three that it leaves out."""
