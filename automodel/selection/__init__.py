"""How much of each regulariser: the one chooser, and the one temperature fit."""
