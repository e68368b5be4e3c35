"""Fitting networks without Lightning: the recipe, the regularisers, and the loop that trials and imputers run."""
