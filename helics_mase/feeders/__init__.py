"""The bundled, public and synthetic feeders."""
