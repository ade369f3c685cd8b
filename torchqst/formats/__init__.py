"""The project's own files, and one module per outside format or library."""
