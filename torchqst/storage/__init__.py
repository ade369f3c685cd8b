"""The project's own files: shots, models, checkpoints and a job's folder."""
