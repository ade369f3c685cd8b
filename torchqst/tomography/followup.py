"""Where stored plans look for `Plan`."""

from torchqst.tomography.planning import Plan as Plan
