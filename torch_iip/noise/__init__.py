"""How data scatter about their predictions: the laws of noise, and the likelihood that they give."""
