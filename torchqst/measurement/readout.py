"""Where earlier programs look for `estimate_readout`."""

from torchqst.measurement.apparatus import estimate_readout as estimate_readout
