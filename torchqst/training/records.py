"""Where stored results look for `Compute`."""

from torchqst.likelihood.packed import Compute as Compute
