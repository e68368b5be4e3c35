"""Hydra's config groups. An installed package carries this folder as `automodel.configs`."""
