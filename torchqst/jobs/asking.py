"""The earlier name of `questions`. Old programs and pickles still use it."""

from torchqst.jobs.questions import *  # noqa: F403
