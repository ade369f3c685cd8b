"""The public jobs: tomography joined to its folder and its reports."""
