"""The Hydra configs. They are inside the package so that one copy serves a checkout and a wheel."""
