"""The public optimizer, and the schedules that a fit runs around it."""
