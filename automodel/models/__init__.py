"""The networks of the paper (Section 5.3), pretrained backbones, and trees."""
