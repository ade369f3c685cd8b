"""Settings, shot datasets and simulated devices."""
