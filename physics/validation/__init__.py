"""Verifies the products against measurements, and against baseline models."""
