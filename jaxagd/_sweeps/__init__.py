"""`sweep`, and what stores, summarises and draws its results."""
