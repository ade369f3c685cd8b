"""All compiled code, and the buffers and threads around it. It knows arrays, and no model."""
