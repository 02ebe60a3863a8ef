"""All that held-out clicks decide: the measures, and the searches that use them."""
