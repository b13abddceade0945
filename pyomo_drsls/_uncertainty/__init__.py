"""How wrong a model may be: radii, sets of plants, and plants drawn from them."""
