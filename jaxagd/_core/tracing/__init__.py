"""Reading users' functions as traced programs. No other package looks inside a jaxpr."""
