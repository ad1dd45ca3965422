"""The parts of a formula that a law must exercise before a verdict can rest on it."""
