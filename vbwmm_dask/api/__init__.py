"""Import paths that release 0.1.0 documented. Nothing else lives here."""
