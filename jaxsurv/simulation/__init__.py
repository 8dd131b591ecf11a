"""True distributions, censoring designs, simulation studies and large-sample limits."""
