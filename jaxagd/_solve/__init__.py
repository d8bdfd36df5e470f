"""Solving to a tolerance, with a certificate and a derivative."""
