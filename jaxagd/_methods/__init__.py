"""The update rules, one file each. Every driver runs these same steps."""
