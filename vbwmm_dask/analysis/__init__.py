"""Measuring a scene: its checks, looks, decomposition and multilooking."""
