"""Other people's files and results, as `Shots`."""
