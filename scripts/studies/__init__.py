"""The paper's studies of linear models, normal means and trees. See docs/studies.md."""
