"""The two-site optimizer, truncation, the hands-off schedule and kernels."""
