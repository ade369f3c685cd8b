"""Redraw the experiments of Wang, Han et al. (arXiv:1712.03213), beside the authors' figures."""

from studies.paper import STUDIES
from studies.pool import main

if __name__ == "__main__":
    main(__doc__, STUDIES, "reproduce")
