"""Thin Prefect tasks around the library, their cache, and tracking in MLflow."""
