"""The numbers that the engine runs on."""
