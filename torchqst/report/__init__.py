"""JSON, HTML, plots and TensorBoard."""
