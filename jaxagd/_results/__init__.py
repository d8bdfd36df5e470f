"""What a sweep returned: statistics, plots and files."""
