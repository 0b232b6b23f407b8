"""Measuring a scene: its sample, quality mask, looks, decomposition and multilooking."""
