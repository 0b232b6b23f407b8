"""The `vbwmm` command."""
