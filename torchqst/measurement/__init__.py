"""Settings, shot datasets, the apparatus, and simulated devices."""
