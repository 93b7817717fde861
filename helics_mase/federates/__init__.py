"""Federation files, the HELICS federates and their supervision."""
