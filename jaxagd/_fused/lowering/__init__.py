"""From the graph to loops. Each operation becomes a nest of its own, or a view that needs none."""
