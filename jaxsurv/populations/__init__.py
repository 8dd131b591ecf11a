"""True distributions and censoring designs: draw from them, or integrate over them."""
