"""One run of a method: its step, its scan, its step sizes and its status."""
