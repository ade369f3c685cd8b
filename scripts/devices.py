"""Run the loop on IBM's fake backends, and against a service whose jobs outlive the process."""

from studies import cloud
from studies.pool import main

if __name__ == "__main__":
    main(__doc__, (cloud.fake_backends, cloud.interruptions), "devices")
