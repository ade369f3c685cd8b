"""What all readers share: bytes, notation, options and conventions."""
