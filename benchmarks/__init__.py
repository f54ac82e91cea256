"""Measurements of accuracy, time and memory. Run each as ``python -m benchmarks.NAME``."""
