"""Where stored results look for `Ranks`."""

from torchqst.likelihood.ranks import Ranks as Ranks
